package controllers

import (
	"context"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/client-go/util/workqueue"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/godwit-storage/godwit/api/v1alpha1"
)

// A volume's checkpoints enter a repository in the order in which they were taken,
// so that each builds on the one before.

// queueRecheck is only a safety net: enqueueWaiting wakes a checkpoint when its turn comes.
const queueRecheck = 5 * time.Second

// keepsItsPlace reports whether later checkpoints wait for this one. They pass one that is stuck.
func keepsItsPlace(cp *v1alpha1.VolumeCheckpoint) bool {
	ready := meta.FindStatusCondition(cp.Status.Conditions, v1alpha1.ConditionReady)
	return unstored(cp) && cp.DeletionTimestamp == nil && ready != nil && (ready.Reason == "Queued" || ready.Reason == "Uploading")
}

// ahead names an earlier checkpoint of the volume that is on its way into the same repository.
func (r storeReconciler) ahead(ctx context.Context, cp *v1alpha1.VolumeCheckpoint, e *v1alpha1.CheckpointVolume) (string, error) {
	others, err := r.checkpointsOf(ctx, cp.Namespace, e.VolumeID)
	for i := range others {
		if o := &others[i]; keepsItsPlace(o) && o.Spec.Repository == cp.Spec.Repository && o.Status.TakenAt.Before(cp.Status.TakenAt) {
			return o.Name, nil
		}
	}
	return "", err
}

// enqueueWaiting wakes the checkpoints that may have waited for one that leaves the queue.
func (t *term) enqueueWaiting() handler.Funcs {
	wake := func(ctx context.Context, left *v1alpha1.VolumeCheckpoint, queue workqueue.TypedRateLimitingInterface[reconcile.Request]) {
		for i := range left.Status.Volumes {
			others, _ := t.checkpointsOf(ctx, left.Namespace, left.Status.Volumes[i].VolumeID) // queueRecheck covers a failure
			for j := range others {
				if keepsItsPlace(&others[j]) {
					queue.Add(reconcile.Request{NamespacedName: client.ObjectKeyFromObject(&others[j])})
				}
			}
		}
	}
	return handler.Funcs{
		UpdateFunc: func(ctx context.Context, e event.UpdateEvent, queue workqueue.TypedRateLimitingInterface[reconcile.Request]) {
			if old := e.ObjectOld.(*v1alpha1.VolumeCheckpoint); keepsItsPlace(old) && !keepsItsPlace(e.ObjectNew.(*v1alpha1.VolumeCheckpoint)) {
				wake(ctx, old, queue)
			}
		},
		DeleteFunc: func(ctx context.Context, e event.DeleteEvent, queue workqueue.TypedRateLimitingInterface[reconcile.Request]) {
			if gone := e.Object.(*v1alpha1.VolumeCheckpoint); keepsItsPlace(gone) {
				wake(ctx, gone, queue)
			}
		},
	}
}
