package controllers

import (
	"context"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// usersFinalizer holds a deleted volume until it has no user and its claim is
// deleted. While it is on, the volume is served and repaired like any other.
const usersFinalizer = "storage.godwit.io/users"

// usersRecheck is how often a deletion that waits is looked at again. Events
// cannot cover a user that the server showed and the cache never saw.
const usersRecheck = 10 * time.Second

func awaitsUsers(v *v1alpha1.ReplicatedVolume) bool {
	return slices.Contains(v.Finalizers, usersFinalizer)
}

// finalize says what a deleted volume waits for, or else cleans up and lets it go.
func (r claimReconciler) finalize(ctx context.Context, v *v1alpha1.ReplicatedVolume) (recheck time.Duration, err error) {
	if !awaitsUsers(v) {
		return 0, nil
	}
	users, err := r.usersOf(ctx, v)
	if err != nil {
		return 0, err
	}
	if len(users) > 0 {
		return usersRecheck, r.report(ctx, v, plan.Condition(v1alpha1.ConditionDeletionBlocked, true, "InUse",
			"The volume keeps serving until its users are gone: %s.", some(users)))
	}
	// A stale view may lack an attachment.
	if err := r.confirm(ctx, v); err != nil {
		return 0, err
	}
	if !provisioned(v) && dataOf(v) != "" {
		if err := r.removeClaim(ctx, v); err != nil {
			return 0, err
		}
	}
	before := v.DeepCopy()
	controllerutil.RemoveFinalizer(v, usersFinalizer)
	return 0, client.IgnoreNotFound(kubeapi.Patch(ctx, r.live, before, v))
}

func (r claimReconciler) usersOf(ctx context.Context, v *v1alpha1.ReplicatedVolume) ([]string, error) {
	claims, err := r.claimsOf(ctx, v)
	if err != nil {
		return nil, err
	}
	var users []string
	for _, attachment := range v.Status.Attachments {
		users = append(users, "an attachment on "+attachment.Node)
	}
	if pair := v.Status.Pair; pair != nil {
		users = append(users, "a VM on "+pair.Primary.Node+", until it stops or godwit lockstep release is run")
	}
	for _, pin := range v.Status.Pins {
		users = append(users, "checkpoint "+pin.Checkpoint+", which is not yet stored")
	}
	if m := v.Status.Migration; m != nil && !m.Released {
		users = append(users, "migration "+m.Name+", which may need its data")
	}
	// A retained clone could not keep its original's pin.
	if source := v.Status.Source; source != nil && source.Repository == "" && !source.Filled && v.Spec.ReclaimPolicy == v1alpha1.ReclaimRetain {
		users = append(users, "its filling from volume "+source.Image.Name)
	}
	for _, claim := range claims {
		if provisioned(v) && claim.DeletionTimestamp == nil {
			users = append(users, "claim "+claim.Name)
		}
		instances, err := r.instancesUsing(ctx, claim)
		if err != nil {
			return nil, err
		}
		for i := range instances {
			users = append(users, "VM "+instances[i].Name)
		}
		pods, err := r.confirmedPodsUsing(ctx, claim, len(users) == 0)
		if err != nil {
			return nil, err
		}
		users = append(users, pods...)
	}
	return users, nil
}

// confirmedPodsUsing asks the server before it gives a decisive answer of none:
// the cache may not have seen a new pod yet.
func (r claimReconciler) confirmedPodsUsing(ctx context.Context, claim *corev1.PersistentVolumeClaim, decisive bool) ([]string, error) {
	pods, err := podsUsing(ctx, r.cached, claim)
	if err != nil || len(pods) > 0 || !decisive {
		return pods, err
	}
	return podsUsing(ctx, r.live, claim)
}

// removeClaim asks the server, since the cache may not yet show what bind made.
// The claim goes first, which stops new pods from using it.
func (r claimReconciler) removeClaim(ctx context.Context, v *v1alpha1.ReplicatedVolume) error {
	claim, pv, err := claimPair(ctx, r.live, v)
	if err != nil {
		return err
	}
	if claim != nil && claim.Spec.VolumeName == persistentVolumeName(v) {
		if err := r.discard(ctx, claim); err != nil {
			return err
		}
	}
	if pv != nil && madeFor(pv, v) {
		return r.discard(ctx, pv)
	}
	return nil
}

func (r claimReconciler) discard(ctx context.Context, object client.Object) error {
	uid := object.GetUID()
	if err := r.remove(ctx, object); err != nil {
		return err
	}
	// The protection comes off second: Kubernetes puts it back on an object that is not deleted.
	if err := r.live.Get(ctx, client.ObjectKeyFromObject(object), object); err != nil || object.GetUID() != uid {
		return client.IgnoreNotFound(err)
	}
	return r.unprotect(ctx, object)
}

// finishClaimDeletion lets a claim that somebody deleted go, to be made again.
func (r claimReconciler) finishClaimDeletion(ctx context.Context, claim *corev1.PersistentVolumeClaim) (*metav1.Condition, error) {
	pods, err := r.confirmedPodsUsing(ctx, claim, true)
	if err != nil {
		return nil, err
	}
	if len(pods) > 0 {
		return unclaimed("ClaimDeleting", "The claim was deleted, so no new pod can use it. It will be made again once its users are gone: %s.", some(pods)), nil
	}
	return unclaimed("ClaimDeleting", "The claim was deleted, and will be made again once it is gone."), r.unprotect(ctx, claim)
}

// unprotect takes Kubernetes' in-use protection off a deleted, unused claim or
// PersistentVolume. A control plane with no kube-controller-manager never would.
func (r claimReconciler) unprotect(ctx context.Context, object client.Object) error {
	before, _ := object.DeepCopyObject().(client.Object)
	if !controllerutil.RemoveFinalizer(object, "kubernetes.io/pvc-protection") && !controllerutil.RemoveFinalizer(object, "kubernetes.io/pv-protection") {
		return nil
	}
	return client.IgnoreNotFound(kubeapi.Patch(ctx, r.live, before, object))
}
