package controllers

import (
	"context"
	"time"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// orphanRecheck is how often a migrating volume looks whether its migration is still there.
const orphanRecheck = 3 * time.Second

// departureReconciler looks after a volume whose migration is gone: deleted after
// its switch, or stripped of its finalizer before.
type departureReconciler struct{ *term }

func watchDepartures(mgr manager.Manager, t *term) error {
	return builder.ControllerManagedBy(mgr).Named("departure").WithOptions(workers(4)).For(&v1alpha1.ReplicatedVolume{}).Complete(departureReconciler{t})
}

func (r departureReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	before, err := find[v1alpha1.ReplicatedVolume](ctx, r.cached, request.Namespace, request.Name)
	if before == nil || before.Status.Migration == nil || kubeapi.Released(before) || before.Status.Migration.Switched && before.Status.Migration.Released {
		return conclude(0, err)
	}
	mark := before.Status.Migration
	for _, reader := range []client.Reader{r.cached, r.live} {
		if m, err := find[v1alpha1.WANMigration](ctx, reader, before.Namespace, mark.Name); err != nil || m != nil && m.UID == mark.ID {
			return conclude(orphanRecheck, err)
		}
	}
	ask := func(order string) (agentapi.MigrationState, error) {
		ctx, cancel := context.WithTimeout(ctx, orderTimeout)
		defer cancel()
		return agentapi.Migrate.Call(ctx, r.agents, before.Status.Primary, agentapi.MigrationOrder{Volume: before.Status.VolumeID, Migration: string(mark.ID), Order: order})
	}
	v := before.DeepCopy()
	switch state, err := ask(""); {
	case err != nil:
	case mark.Switched:
		v.Status.Migration.Released = state.Stage == agentapi.StageVerified
	case state.Stage >= agentapi.StageBorrowing && state.Fenced:
		v.Status.Migration.Switched = true
	case state.Fenced:
		r.events.Eventf(v, nil, corev1.EventTypeWarning, "MigrationLost", "Migrate",
			"The migration %s was removed in the middle of its switch, which may have been committed, so the volume stays fenced. Clone it to use its data.", mark.Name)
	default:
		// A switch is committed only with every volume fenced, so there was none.
		if _, err := ask(agentapi.Disown); err == nil {
			v.Status.Migration = nil
		}
	}
	return conclude(orphanRecheck, client.IgnoreNotFound(kubeapi.PatchStatus(ctx, r.live, before, v)))
}
