package controllers

import (
	"context"
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	storageapply "k8s.io/client-go/applyconfigurations/storage/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// +kubebuilder:rbac:groups="",resources=persistentvolumeclaims/status,verbs=patch
// +kubebuilder:rbac:groups=storage.k8s.io,resources=storageclasses,verbs=list;watch
// +kubebuilder:rbac:groups=storage.k8s.io,resources=storageclasses,resourceNames=godwit-manual,verbs=create;patch

func (t *term) ensureManualClass(ctx context.Context) error {
	if class, err := find[storagev1.StorageClass](ctx, t.cached, "", kubeapi.ManualClass); err != nil || class != nil {
		return err
	}
	// A role can limit an apply to one name, which it cannot do for a plain create.
	class := storageapply.StorageClass(kubeapi.ManualClass).WithLabels(managedLabels()).WithProvisioner(v1alpha1.DriverName).WithAllowVolumeExpansion(true)
	if err := t.live.Apply(ctx, class, client.FieldOwner("godwit-controller")); err != nil {
		return fmt.Errorf("create StorageClass %s: %w", kubeapi.ManualClass, err)
	}
	return nil
}

// grow takes one step towards the volume's size. It leaves things as the CSI
// resizer does once a driver has grown a volume, so the kubelet does the rest.
//
// The request rises last. A resizer acts on a request that exceeds the claim's
// capacity, unless the status already says that only the node's part is left.
func (r claimReconciler) grow(ctx context.Context, v *v1alpha1.ReplicatedVolume, claim *corev1.PersistentVolumeClaim, pv *corev1.PersistentVolume) error {
	short := func(resources corev1.ResourceList) bool { return resources.Storage().Value() < v.Status.Size }
	before := claim.DeepCopy()
	status := &claim.Status
	switch {
	case short(pv.Spec.Capacity):
		smaller := pv.DeepCopy()
		pv.Spec.Capacity = storageOf(v)
		return kubeapi.Patch(ctx, r.live, smaller, pv)
	case status.Phase != corev1.ClaimBound:
		// Until then the request cannot change, and the capacity is about to be set.
		return nil
	case short(status.Capacity) && *pv.Spec.VolumeMode == corev1.PersistentVolumeBlock && len(v.Status.Attachments) == 0:
		// No node has anything to grow.
		status.Capacity, status.AllocatedResources, status.AllocatedResourceStatuses = storageOf(v), storageOf(v), nil
		status.Conditions = withoutResizing(status.Conditions)
		return kubeapi.PatchStatus(ctx, r.live, before, claim)
	case short(status.Capacity) && (short(status.AllocatedResources) || status.AllocatedResourceStatuses[corev1.ResourceStorage] == ""):
		status.AllocatedResources = storageOf(v)
		status.AllocatedResourceStatuses = map[corev1.ResourceName]corev1.ClaimResourceStatus{corev1.ResourceStorage: corev1.PersistentVolumeClaimNodeResizePending}
		status.Conditions = append(withoutResizing(status.Conditions), corev1.PersistentVolumeClaimCondition{
			Type: corev1.PersistentVolumeClaimFileSystemResizePending, Status: corev1.ConditionTrue, LastTransitionTime: metav1.Now(),
			Message: "The volume has grown. The kubelet finishes the resize while a pod uses the claim.",
		})
		return kubeapi.PatchStatus(ctx, r.live, before, claim)
	case short(claim.Spec.Resources.Requests):
		if err := r.ensureManualClass(ctx); err != nil {
			return err
		}
		claim.Spec.Resources.Requests = storageOf(v)
		return kubeapi.Patch(ctx, r.live, before, claim)
	}
	return nil
}

func withoutResizing(conditions []corev1.PersistentVolumeClaimCondition) []corev1.PersistentVolumeClaimCondition {
	return slices.DeleteFunc(conditions, func(c corev1.PersistentVolumeClaimCondition) bool {
		return c.Type == corev1.PersistentVolumeClaimResizing || c.Type == corev1.PersistentVolumeClaimFileSystemResizePending
	})
}
