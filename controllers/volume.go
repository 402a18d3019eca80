package controllers

import (
	"context"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// volumeReconciler takes a ReplicatedVolume one step further through its life.
// Each step ends in one guarded write to the volume, whose event brings the next.
type volumeReconciler struct {
	*term
	ledger   ledger
	failures pacer
}

func watchVolumes(mgr manager.Manager, t *term) error {
	r := &volumeReconciler{term: t, failures: pacer{pause: failurePause}}
	// A tombstone that goes leaves room behind, and a node that may be used again.
	deleted := predicate.Funcs{
		CreateFunc: func(event.CreateEvent) bool { return false },
		UpdateFunc: func(event.UpdateEvent) bool { return false },
	}
	return builder.ControllerManagedBy(mgr).Named("volume").WithOptions(workers(8)).
		For(&v1alpha1.ReplicatedVolume{}).
		Watches(&v1alpha1.StorageNode{}, r.enqueue(dependsOn), builder.WithPredicates(predicate.Funcs{UpdateFunc: changesDecisions})).
		Watches(&v1alpha1.VolumeTombstone{}, r.enqueue(func(v *v1alpha1.ReplicatedVolume, _ string) bool { return unplaced(v) }), builder.WithPredicates(deleted)).
		Complete(r)
}

// unplaced reports whether the volume is looking for a node.
func unplaced(v *v1alpha1.ReplicatedVolume) bool {
	return !meta.IsStatusConditionTrue(v.Status.Conditions, v1alpha1.ConditionPlaced) ||
		(v.Spec.FollowVM == v1alpha1.FollowReplica && v.Status.PreferredPrimary != "" && v.Status.PreferredPrimary != v.Status.Primary)
}

// dependsOn reports whether a change of the node could change a decision about the
// volume. Each decision surveys every node, so asking all volumes would not scale.
func dependsOn(v *v1alpha1.ReplicatedVolume, node string) bool {
	return unplaced(v) || v.Status.Pair != nil || kubeapi.ReplicaOn(&v.Status, node) != nil || kubeapi.InSet(&v.Status, node)
}

// enqueue maps an object to the volumes that it affects, by its name.
func (r *volumeReconciler) enqueue(affected func(*v1alpha1.ReplicatedVolume, string) bool) handler.EventHandler {
	return handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, object client.Object) []reconcile.Request {
		var volumes v1alpha1.ReplicatedVolumeList
		if err := r.cached.List(ctx, &volumes, client.UnsafeDisableDeepCopy); err != nil {
			return nil // The cache has not started, and will deliver every volume when it does.
		}
		var requests []reconcile.Request
		for i := range volumes.Items {
			if v := &volumes.Items[i]; affected(v, object.GetName()) {
				requests = append(requests, reconcile.Request{NamespacedName: client.ObjectKeyFromObject(v)})
			}
		}
		return requests
	})
}

// changesDecisions ignores the steady drift of a node's free space.
func changesDecisions(e event.UpdateEvent) bool {
	oldNode, _ := e.ObjectOld.(*v1alpha1.StorageNode)
	newNode, _ := e.ObjectNew.(*v1alpha1.StorageNode)
	before, after := viewOf(oldNode), viewOf(newNode)
	if before.HasRoom() == after.HasRoom() {
		before.Free = after.Free
	}
	return before != after
}

func (r *volumeReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	var v v1alpha1.ReplicatedVolume
	if err := r.cached.Get(ctx, request.NamespacedName, &v); err != nil {
		return conclude(0, client.IgnoreNotFound(err))
	}
	recheck, err := r.step(ctx, &v)
	return conclude(recheck, err)
}

// The order of the first steps makes absence mean something. The finalizer
// precedes any placement, and the annotation follows the first status and
// precedes any data. So no annotation means no data, and an annotation with no
// status means that the status was lost.
func (r *volumeReconciler) step(ctx context.Context, v *v1alpha1.ReplicatedVolume) (recheck time.Duration, err error) {
	switch {
	case kubeapi.Released(v):
		return 0, nil
	case v.DeletionTimestamp != nil && (awaitsUsers(v) || len(v.Status.Attachments) > 0 || v.Status.Pair != nil):
		return r.linger(ctx, v)
	case v.DeletionTimestamp != nil:
		return 0, r.release(ctx, v)
	case !slices.Contains(v.Finalizers, kubeapi.Finalizer) || !awaitsUsers(v):
		return 0, r.protect(ctx, v)
	case kubeapi.StatusLost(v):
		return 0, r.reportLostStatus(ctx, v)
	case v.Status.VolumeID == "":
		return r.initialise(ctx, v)
	case !kubeapi.Initialised(v):
		return 0, r.annotate(ctx, v)
	}
	return r.maintain(ctx, v)
}
