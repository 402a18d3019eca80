package controllers

import (
	"context"
	"sync"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// fillRecheck is how often the primary of a volume that is being filled is asked how far it has got.
const fillRecheck = time.Second

// fillReconciler follows a volume's filling, and lets go of its source afterwards.
type fillReconciler struct{ *term }

func watchSources(mgr manager.Manager, t *term) error {
	return builder.ControllerManagedBy(mgr).Named("fill").WithOptions(workers(4)).For(&v1alpha1.ReplicatedVolume{}).Complete(fillReconciler{t})
}

func (r fillReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	before, err := find[v1alpha1.ReplicatedVolume](ctx, r.cached, request.Namespace, request.Name)
	if before == nil || before.Status.Source == nil || before.Status.Source.Released || kubeapi.Released(before) {
		return conclude(0, err)
	}
	v := before.DeepCopy()
	source := v.Status.Source
	if source.Filled {
		return conclude(0, r.release(ctx, before, v))
	}
	description, err := r.describe(ctx, v)
	if err != nil {
		return conclude(sourceRecheck, nil) // the condition Ready says why
	}
	source.Applied, source.Filled = true, description.Filled
	filled := plan.Condition(v1alpha1.ConditionFilled, true, "Filled", "The volume no longer depends on its source.")
	switch {
	case source.Filled:
	case description.Problem != "":
		filled = plan.Condition(v1alpha1.ConditionFilled, false, "FillStalled", "%.2000s", sentence(description.Problem))
	default:
		filled = plan.Condition(v1alpha1.ConditionFilled, false, "Filling", "The volume is in service, and filled up to %d%% of its size.",
			min(100, description.FilledBytes/max(v.Status.Size/100, 1)))
	}
	setConditions(v, &v.Status.Conditions, filled)
	if err := r.storeConditions(ctx, before, v, before.Status.Conditions, v.Status.Conditions); err != nil {
		return conclude(0, client.IgnoreNotFound(err))
	}
	return conclude(fillRecheck, nil)
}

// release waits for the volume's pins, since one from before it was filled still reads from the source.
func (r fillReconciler) release(ctx context.Context, before, v *v1alpha1.ReplicatedVolume) error {
	if len(v.Status.Pins) > 0 {
		return nil
	}
	if name := v.Status.Source.Repository; name != "" {
		// In a stale view the volume may have taken on another source since.
		if err := r.confirm(ctx, v); err != nil {
			return err
		}
		repo, err := r.repository(ctx, name, v.Namespace)
		if err == nil {
			err = repo.Release(ctx, v.Namespace, v.Status.VolumeID)
		}
		if reason := call.Reason(err); err != nil && reason != "RepositoryNotFound" && reason != "RepositoryForbidden" {
			return err
		}
	}
	if v.Status.Source.Request != "" {
		r.releaseElsewhere(ctx, v)
	}
	v.Status.Source.Released = true
	return client.IgnoreNotFound(kubeapi.PatchStatus(ctx, r.live, before, v))
}

// releaseElsewhere lets go of the sources that a rollback overtook, in other
// repositories. One that does not answer keeps its image until the volume is
// deleted: its loss may be the reason for the rollback.
func (r fillReconciler) releaseElsewhere(ctx context.Context, v *v1alpha1.ReplicatedVolume) {
	ctx, cancel := context.WithTimeout(ctx, syncTimeout)
	defer cancel()
	var places v1alpha1.CheckpointRepositoryList
	if r.cached.List(ctx, &places) != nil {
		return
	}
	var releases sync.WaitGroup
	for i := range places.Items {
		if name := places.Items[i].Name; name != v.Status.Source.Repository {
			releases.Go(func() {
				if repo, err := r.repository(ctx, name, v.Namespace); err == nil {
					_ = repo.Release(ctx, v.Namespace, v.Status.VolumeID)
				}
			})
		}
	}
	releases.Wait()
}
