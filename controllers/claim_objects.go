package controllers

import (
	"cmp"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// volumeSeenAnnotation is put on a claim only to change it. Kubernetes binds a
// claim that is older than its PersistentVolume at its next change, or else at a
// resync up to 15 s later.
const volumeSeenAnnotation = "storage.godwit.io/volume-seen"

func persistentVolumeName(v *v1alpha1.ReplicatedVolume) string { return "godwit-" + dataOf(v) }

func managedLabels() map[string]string {
	return map[string]string{"app.kubernetes.io/managed-by": "godwit"}
}

func storageOf(v *v1alpha1.ReplicatedVolume) corev1.ResourceList {
	return corev1.ResourceList{corev1.ResourceStorage: *resource.NewQuantity(v.Status.Size, resource.BinarySI)}
}

func modesOf(v *v1alpha1.ReplicatedVolume) (*corev1.PersistentVolumeMode, []corev1.PersistentVolumeAccessMode) {
	mode, access := corev1.PersistentVolumeBlock, v1alpha1.ReadWriteMany
	if v.Spec.Claim.VolumeMode == v1alpha1.VolumeModeFilesystem {
		mode, access = corev1.PersistentVolumeFilesystem, v1alpha1.ReadWriteOnce
	}
	return &mode, []corev1.PersistentVolumeAccessMode{corev1.PersistentVolumeAccessMode(cmp.Or(v.Spec.Claim.AccessMode, access))}
}

// newClaim has no owner: a foreground deletion of the volume would take it from
// a running VM, which needs it to migrate.
func newClaim(v *v1alpha1.ReplicatedVolume) *corev1.PersistentVolumeClaim {
	mode, access := modesOf(v)
	return &corev1.PersistentVolumeClaim{
		ObjectMeta: metav1.ObjectMeta{Namespace: v.Namespace, Name: v.Name, Labels: managedLabels()},
		Spec: corev1.PersistentVolumeClaimSpec{
			VolumeName:       persistentVolumeName(v),
			StorageClassName: new(kubeapi.ManualClass),
			VolumeMode:       mode,
			AccessModes:      access,
			Resources:        corev1.VolumeResourceRequirements{Requests: storageOf(v)},
		},
	}
}

func newPersistentVolume(v *v1alpha1.ReplicatedVolume, claim *corev1.PersistentVolumeClaim) *corev1.PersistentVolume {
	mode, access := modesOf(v)
	source := &corev1.CSIPersistentVolumeSource{Driver: v1alpha1.DriverName, VolumeHandle: v.Status.VolumeID}
	if *mode == corev1.PersistentVolumeFilesystem {
		// The kubelet applies a pod's fsGroup only if the type is named.
		source.FSType = cmp.Or(v.Spec.Claim.FSType, "ext4")
	}
	return &corev1.PersistentVolume{
		ObjectMeta: metav1.ObjectMeta{Name: persistentVolumeName(v), Labels: managedLabels()},
		Spec: corev1.PersistentVolumeSpec{
			PersistentVolumeSource: corev1.PersistentVolumeSource{CSI: source},
			ClaimRef:               claimReference(claim),
			StorageClassName:       kubeapi.ManualClass,
			VolumeMode:             mode,
			AccessModes:            access,
			Capacity:               storageOf(v),
			// The volume's own policy decides what becomes of the data.
			PersistentVolumeReclaimPolicy: corev1.PersistentVolumeReclaimRetain,
		},
	}
}

func claimReference(claim *corev1.PersistentVolumeClaim) *corev1.ObjectReference {
	return &corev1.ObjectReference{APIVersion: "v1", Kind: "PersistentVolumeClaim", Namespace: claim.Namespace, Name: claim.Name, UID: claim.UID}
}

// madeFor reports whether pv has the volume's data and is meant for no other claim.
func madeFor(pv *corev1.PersistentVolume, v *v1alpha1.ReplicatedVolume) bool {
	ref := pv.Spec.ClaimRef
	if ref == nil {
		// An annotation alone proves nothing: anybody can write another's ID in it.
		return v.Status.VolumeID != "" && handleOf(pv) == v.Status.VolumeID
	}
	return handleOf(pv) == dataOf(v) && ref.Namespace == v.Namespace && ref.Name == v.Name
}

func boundTo(pv *corev1.PersistentVolume, claim *corev1.PersistentVolumeClaim) bool {
	return pv.Spec.ClaimRef != nil && pv.Spec.ClaimRef.UID == claim.UID
}
