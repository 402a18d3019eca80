package controllers

import (
	"context"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	kubevirtv1 "kubevirt.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// +kubebuilder:rbac:groups="",resources=persistentvolumeclaims;persistentvolumes,verbs=get;create;patch;delete

// refusalRecheck is how often a claim that admission refused is tried again.
const refusalRecheck = 5 * time.Second

// claimReconciler gives a volume that was applied by hand its claim, and holds
// any deleted volume until it has no user. It is apart from volumeReconciler so
// that no trouble with a claim can delay a repair.
type claimReconciler struct{ *term }

func watchClaims(mgr manager.Manager, t *term) error {
	return builder.ControllerManagedBy(mgr).Named("claim").WithOptions(workers(4)).
		For(&v1alpha1.ReplicatedVolume{}).
		Watches(&corev1.PersistentVolume{}, t.enqueueUsed()).
		Watches(&corev1.PersistentVolumeClaim{}, t.enqueueUsed()).
		Watches(&corev1.Pod{}, t.enqueueUsed()).
		Watches(&kubevirtv1.VirtualMachineInstance{}, t.enqueueUsed()).
		Complete(claimReconciler{t})
}

func (r claimReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	v, err := find[v1alpha1.ReplicatedVolume](ctx, r.cached, request.Namespace, request.Name)
	switch {
	case v == nil:
		return conclude(0, err)
	case v.DeletionTimestamp != nil:
		return conclude(r.finalize(ctx, v))
	case provisioned(v) || !kubeapi.Initialised(v) || !awaitsUsers(v):
		// Nothing is made before the finalizer that will clean it up.
		return conclude(0, nil)
	}
	var recheck time.Duration
	claimed, err := r.bind(ctx, v)
	if apierrors.IsForbidden(err) || apierrors.IsInvalid(err) {
		claimed, recheck, err = unclaimed("ClaimRefused", "The API server refused: %.1000s", err), refusalRecheck, nil
	}
	if err != nil || claimed == nil {
		return conclude(0, client.IgnoreNotFound(err))
	}
	return conclude(recheck, r.report(ctx, v, *claimed))
}

func unclaimed(reason, format string, args ...any) *metav1.Condition {
	return new(plan.Condition(v1alpha1.ConditionClaimed, false, reason, format, args...))
}

// bind takes one step towards a bound claim of the volume's size. It returns the
// Claimed condition, or nil after a write whose event brings the next step.
//
// The claim comes first, so that the PersistentVolume can name its UID. One that
// was reserved by name alone would be bound to anybody's claim of that name.
func (r claimReconciler) bind(ctx context.Context, v *v1alpha1.ReplicatedVolume) (*metav1.Condition, error) {
	claim, pv, err := claimPair(ctx, r.cached, v)
	if err != nil {
		return nil, err
	}
	switch {
	case claim != nil && claim.Spec.VolumeName != persistentVolumeName(v):
		return unclaimed("NameTaken", "The PersistentVolumeClaim %s belongs to something else. Delete it, or give this volume another name.", v.Name), nil
	case pv != nil && !madeFor(pv, v):
		return unclaimed("PersistentVolumeTaken", "The PersistentVolume %s is for another claim. Delete it, which frees no data.", pv.Name), nil
	case claim == nil:
		return nil, r.create(ctx, v, newClaim(v))
	case claim.DeletionTimestamp != nil:
		return r.finishClaimDeletion(ctx, claim)
	case pv == nil:
		return nil, r.create(ctx, v, newPersistentVolume(v, claim))
	case !boundTo(pv, claim) && pv.DeletionTimestamp != nil:
		return unclaimed("ClaimDeleting", "The PersistentVolume %s is being deleted, and will be made again.", pv.Name), r.unprotect(ctx, pv)
	case !boundTo(pv, claim):
		before := pv.DeepCopy()
		pv.Spec.ClaimRef = claimReference(claim)
		return nil, kubeapi.Patch(ctx, r.live, before, pv)
	case pv.Status.Phase == corev1.VolumeBound && claim.Status.Phase == corev1.ClaimPending && !metav1.HasAnnotation(claim.ObjectMeta, volumeSeenAnnotation):
		before := claim.DeepCopy()
		metav1.SetMetaDataAnnotation(&claim.ObjectMeta, volumeSeenAnnotation, "true")
		return nil, kubeapi.Patch(ctx, r.live, before, claim)
	}
	claimed := plan.Condition(v1alpha1.ConditionClaimed, true, "Claimed", "Pods and VMs use the volume through the PersistentVolumeClaim %s.", v.Name)
	return &claimed, r.grow(ctx, v, claim, pv)
}

// claimPair returns whatever has the names of the volume's claim and PersistentVolume.
func claimPair(ctx context.Context, reader client.Reader, v *v1alpha1.ReplicatedVolume) (*corev1.PersistentVolumeClaim, *corev1.PersistentVolume, error) {
	claim, err := find[corev1.PersistentVolumeClaim](ctx, reader, v.Namespace, v.Name)
	if err != nil {
		return nil, nil, err
	}
	pv, err := find[corev1.PersistentVolume](ctx, reader, "", persistentVolumeName(v))
	return claim, pv, err
}

func (r claimReconciler) create(ctx context.Context, v *v1alpha1.ReplicatedVolume, object client.Object) error {
	// A stale view of a volume that has since been cleaned up would leave an orphan.
	if err := r.confirm(ctx, v); err != nil {
		return err
	}
	if err := r.ensureManualClass(ctx); err != nil {
		return err
	}
	return r.live.Create(ctx, object)
}

func (r claimReconciler) report(ctx context.Context, v *v1alpha1.ReplicatedVolume, condition metav1.Condition) error {
	before := v.DeepCopy()
	setConditions(v, &v.Status.Conditions, condition)
	return client.IgnoreNotFound(r.storeConditions(ctx, before, v, before.Status.Conditions, v.Status.Conditions))
}
