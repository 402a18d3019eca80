package controllers

import (
	"context"
	"errors"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/internal/call"
)

// +kubebuilder:rbac:groups=storage.godwit.io,resources=volumerestores,verbs=get;list;watch
// +kubebuilder:rbac:groups=storage.godwit.io,resources=volumerestores/status,verbs=patch

// restoreRecheck is how often a restore that waits is looked at again. Events
// cover its checkpoint and its volumes, but not a claim or a VM in its way.
const restoreRecheck = 3 * time.Second

// restoreReconciler runs each VolumeRestore once. Its steps return a refusal to
// say what they wait for, and a hopeless one to end the restore.
type restoreReconciler struct{ *term }

func watchRestores(mgr manager.Manager, t *term) error {
	r := restoreReconciler{t}
	return builder.ControllerManagedBy(mgr).Named("restore").WithOptions(workers(2)).
		For(&v1alpha1.VolumeRestore{}).
		Watches(&v1alpha1.VolumeCheckpoint{}, handler.EnqueueRequestsFromMapFunc(r.concerned)).
		Watches(&v1alpha1.ReplicatedVolume{}, handler.EnqueueRequestsFromMapFunc(r.concerned)).
		Complete(r)
}

// concerned returns the unfinished restores that name an object.
func (r restoreReconciler) concerned(ctx context.Context, object client.Object) (requests []reconcile.Request) {
	var restores v1alpha1.VolumeRestoreList
	if r.cached.List(ctx, &restores, client.InNamespace(object.GetNamespace()), client.UnsafeDisableDeepCopy) != nil {
		return nil
	}
	for i := range restores.Items {
		restore := &restores.Items[i]
		named := restore.Spec.Checkpoint == object.GetName()
		for _, volume := range restore.Status.Volumes {
			named = named || volume.Name == object.GetName()
		}
		if named && !restoreEnded(restore) {
			requests = append(requests, reconcile.Request{NamespacedName: client.ObjectKeyFromObject(restore)})
		}
	}
	return requests
}

func restoreEnded(restore *v1alpha1.VolumeRestore) bool {
	return restore.DeletionTimestamp != nil ||
		meta.IsStatusConditionTrue(restore.Status.Conditions, v1alpha1.ConditionCompleted) ||
		meta.IsStatusConditionTrue(restore.Status.Conditions, v1alpha1.ConditionFailed)
}

func (r restoreReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	restore, err := find[v1alpha1.VolumeRestore](ctx, r.cached, request.Namespace, request.Name)
	if restore == nil || restoreEnded(restore) {
		return conclude(0, err)
	}
	// A stale view of a restore that has ended, or was deleted, would run it again.
	if err := r.confirm(ctx, restore); err != nil {
		return conclude(0, err)
	}
	before := restore.DeepCopy()
	step := r.restoreAsNew
	if restore.Spec.InPlace {
		step = r.restoreInPlace
	}
	outcome, err := step(ctx, restore)
	var recheck time.Duration
	switch reason := call.Reason(err); {
	case err == nil:
		setConditions(restore, &restore.Status.Conditions, plan.Condition(v1alpha1.ConditionCompleted, true, "Restored", "%s", outcome))
	case reason == "":
		return conclude(0, err)
	default:
		setConditions(restore, &restore.Status.Conditions, obstacle(v1alpha1.ConditionCompleted, reason, err))
		if recheck = restoreRecheck; errors.As(err, new(hopeless)) {
			setConditions(restore, &restore.Status.Conditions, plan.Condition(v1alpha1.ConditionFailed, true, reason, "%.2000s", sentence(err.Error())))
		}
	}
	if err := r.storeConditions(ctx, before, restore, before.Status.Conditions, restore.Status.Conditions); err != nil {
		return conclude(0, client.IgnoreNotFound(err))
	}
	return conclude(recheck, nil)
}

// checkpointOf returns the restore's checkpoint once it is ready.
func (r restoreReconciler) checkpointOf(ctx context.Context, restore *v1alpha1.VolumeRestore) (*v1alpha1.VolumeCheckpoint, error) {
	name := restore.Spec.Checkpoint
	cp, err := find[v1alpha1.VolumeCheckpoint](ctx, r.cached, restore.Namespace, name)
	switch begun := restore.Status.CheckpointID; {
	case err != nil:
		return nil, err
	case begun != "" && (cp == nil || cp.Status.ID != begun):
		return nil, giveUp("CheckpointDeleted", "The checkpoint %s was deleted in the middle of the restore.", name)
	case cp == nil || (begun == "" && cp.DeletionTimestamp != nil):
		return nil, call.Refuse("CheckpointNotFound", "This namespace has no VolumeCheckpoint %s.", name)
	case checkpointIs(cp, v1alpha1.ConditionFailed) || cp.Spec.PinOnly:
		return nil, giveUp("CheckpointFailed", "The checkpoint %s will never be ready: restore another. %s", name, hindrance(cp))
	case !checkpointIs(cp, v1alpha1.ConditionReady):
		return nil, call.Refuse("CheckpointNotReady", "The checkpoint %s is not ready yet. %s", name, hindrance(cp))
	}
	return cp, nil
}
