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
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// orphanRecheck is how often a migrating volume looks whether its migration is still there.
const orphanRecheck = 3 * time.Second

// arriving reports whether a volume lacks blocks that are at the site that it migrates from.
func arriving(v *v1alpha1.ReplicatedVolume) bool {
	return v.Spec.MigratedFrom != nil && v.Status.Arrival != v1alpha1.ArrivalVerifying && v.Status.Arrival != v1alpha1.ArrivalArrived
}

// checkSettled refuses what would change a volume behind its migration's back.
func checkSettled(v *v1alpha1.ReplicatedVolume) error {
	switch m := v.Status.Migration; {
	case m != nil && m.Switched:
		return call.Refuse("Migrated", "volume %s has moved to site %s: use it there", v.Name, m.Site)
	case m != nil:
		return call.Refuse("Migrating", "the migration %s is moving volume %s: delete that first", m.Name, v.Name)
	case arriving(v):
		return call.Refuse("Migrating", "volume %s has yet to arrive from site %s", v.Name, v.Spec.MigratedFrom.Site)
	}
	return nil
}

// arrivalReconciler reports on the volumes that other sites' migrations make.
type arrivalReconciler struct{ *term }

func watchArrivals(mgr manager.Manager, t *term) error {
	return builder.ControllerManagedBy(mgr).Named("arrival").WithOptions(workers(8)).For(&v1alpha1.ReplicatedVolume{}).Complete(arrivalReconciler{t})
}

func (r arrivalReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	before, err := find[v1alpha1.ReplicatedVolume](ctx, r.cached, request.Namespace, request.Name)
	if before == nil || before.Spec.MigratedFrom == nil || before.Status.Arrival == v1alpha1.ArrivalArrived ||
		!kubeapi.Initialised(before) || kubeapi.Released(before) || before.Status.Primary == "" {
		return conclude(0, err)
	}
	stage, err := arrivalOf(ctx, r.agents, before)
	if err != nil {
		return conclude(migrationRecheck, nil) // Ready says why
	}
	v, from := before.DeepCopy(), before.Spec.MigratedFrom.Site
	arrival, message := v1alpha1.ArrivalReceiving, "The volume cannot be used until site %s has switched to it."
	switch stage {
	case agentapi.StageBorrowing:
		arrival, message = v1alpha1.ArrivalBorrowing, "The volume takes I/O, and depends on site %s for the blocks that it has yet to fetch."
	case agentapi.StageWhole:
		arrival, message = v1alpha1.ArrivalVerifying, "The volume is whole, and is being compared with its source at site %s."
	case agentapi.StageVerified:
		arrival, message = v1alpha1.ArrivalArrived, "The volume has arrived from site %s, and is verified."
	default:
	}
	v.Status.Arrival = arrival
	setConditions(v, &v.Status.Conditions, plan.Condition(v1alpha1.ConditionArrived, arrival == v1alpha1.ArrivalArrived, string(arrival), message, from))
	return conclude(migrationRecheck, client.IgnoreNotFound(r.storeConditions(ctx, before, v, before.Status.Conditions, v.Status.Conditions)))
}

func arrivalOf(ctx context.Context, agents *call.Client, v *v1alpha1.ReplicatedVolume) (agentapi.MigrationStage, error) {
	ctx, cancel := context.WithTimeout(ctx, orderTimeout)
	defer cancel()
	return agentapi.Arrival.Call(ctx, agents, v.Status.Primary, agentapi.Volume{ID: v.Status.VolumeID})
}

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
