package controllers

import (
	"cmp"
	"context"
	"slices"

	corev1 "k8s.io/api/core/v1"
	kubevirtv1 "kubevirt.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/attachment"
	"github.com/godwit-storage/godwit/internal/call"
)

// A pod or a VM names a claim, the claim a PersistentVolume, and that the data
// of a volume. This file follows the chain in both directions.

// +kubebuilder:rbac:groups="",resources=pods;persistentvolumeclaims;persistentvolumes,verbs=list;watch
// +kubebuilder:rbac:groups=kubevirt.io,resources=virtualmachines;virtualmachineinstances,verbs=list;watch

func provisioned(v *v1alpha1.ReplicatedVolume) bool {
	return v.Annotations[v1alpha1.ProvisionedAnnotation] != ""
}

// dataOf is the volume's ID, also while its status is lost.
func dataOf(v *v1alpha1.ReplicatedVolume) string {
	return cmp.Or(v.Status.VolumeID, v.Annotations[v1alpha1.VolumeIDAnnotation])
}

// handleOf is the volume ID in a PersistentVolume, or empty if it has another driver.
func handleOf(pv *corev1.PersistentVolume) string {
	if csi := pv.Spec.CSI; csi != nil && csi.Driver == v1alpha1.DriverName {
		return csi.VolumeHandle
	}
	return ""
}

// claimsOf returns the claims of the volume's namespace that are bound to it.
func (t *term) claimsOf(ctx context.Context, v *v1alpha1.ReplicatedVolume) ([]*corev1.PersistentVolumeClaim, error) {
	if dataOf(v) == "" {
		return nil, nil
	}
	var pvs corev1.PersistentVolumeList
	if err := t.cached.List(ctx, &pvs, client.MatchingFields{byData: dataOf(v)}); err != nil {
		return nil, err
	}
	var claims []*corev1.PersistentVolumeClaim
	for _, pv := range pvs.Items {
		ref := pv.Spec.ClaimRef
		// A manifest that was copied from another volume carries its ID, and not its name.
		if ref == nil || ref.Namespace != v.Namespace || (v.Status.VolumeID == "" && !provisioned(v) && ref.Name != v.Name) {
			continue
		}
		claim, err := find[corev1.PersistentVolumeClaim](ctx, t.cached, ref.Namespace, ref.Name)
		if err != nil {
			return nil, err
		}
		if claim != nil && (claim.Spec.VolumeName == pv.Name || claim.UID == ref.UID) {
			claims = append(claims, claim)
		}
	}
	return claims, nil
}

// podsUsing describes the pods that name a claim and have not finished.
func podsUsing(ctx context.Context, reader client.Reader, claim *corev1.PersistentVolumeClaim) ([]string, error) {
	var pods corev1.PodList
	if err := reader.List(ctx, &pods, client.InNamespace(claim.Namespace), client.UnsafeDisableDeepCopy); err != nil {
		return nil, err
	}
	var users []string
	for i := range pods.Items {
		if pod := &pods.Items[i]; !attachment.Finished(pod) && slices.Contains(podClaims(pod), claim.Name) {
			users = append(users, "pod "+pod.Name)
		}
	}
	return users, nil
}

// instancesUsing returns the VM instances that use a claim and have not finished.
func (t *term) instancesUsing(ctx context.Context, claim *corev1.PersistentVolumeClaim) ([]kubevirtv1.VirtualMachineInstance, error) {
	var instances kubevirtv1.VirtualMachineInstanceList
	err := t.cached.List(ctx, &instances, client.InNamespace(claim.Namespace), client.MatchingFields{byClaim: claim.Name})
	return slices.DeleteFunc(instances.Items, func(vmi kubevirtv1.VirtualMachineInstance) bool { return vmi.IsFinal() }), err
}

// checkUnused refuses a volume that has a user, and also counts a VM or a pod that is starting, and has no attachment yet.
func (t *term) checkUnused(ctx context.Context, v *v1alpha1.ReplicatedVolume) error {
	claims, err := t.claimsOf(ctx, v)
	if err != nil {
		return err
	}
	for _, claim := range claims {
		instances, err := t.instancesUsing(ctx, claim)
		if err != nil {
			return err
		}
		if len(instances) > 0 {
			return call.Refuse("InUse", "The VM %s uses the volume %s: stop it.", instances[0].Name, v.Name)
		}
		pods, err := podsUsing(ctx, t.cached, claim)
		if err != nil {
			return err
		}
		if len(pods) > 0 {
			return call.Refuse("InUse", "The %s uses the volume %s: delete it.", pods[0], v.Name)
		}
	}
	return nil
}

func podClaims(pod *corev1.Pod) []string {
	var claims []string
	for _, volume := range pod.Spec.Volumes {
		switch {
		case volume.PersistentVolumeClaim != nil:
			claims = append(claims, volume.PersistentVolumeClaim.ClaimName)
		case volume.Ephemeral != nil:
			claims = append(claims, pod.Name+"-"+volume.Name)
		}
	}
	return claims
}

func machineClaims(vm *kubevirtv1.VirtualMachine) []string {
	if vm.Spec.Template == nil {
		return nil
	}
	return diskClaims(vm.Spec.Template.Spec.Volumes)
}

func instanceClaims(vmi *kubevirtv1.VirtualMachineInstance) []string {
	claims := diskClaims(vmi.Spec.Volumes)
	// Only the status has a disk that is being unplugged, and the TPM and EFI state.
	for _, volume := range vmi.Status.VolumeStatus {
		if info := volume.PersistentVolumeClaimInfo; info != nil && info.ClaimName != "" {
			claims = append(claims, info.ClaimName)
		}
	}
	return claims
}

// diskClaims covers hotplugged disks too: they are listed like the others.
func diskClaims(volumes []kubevirtv1.Volume) []string {
	var claims []string
	for _, volume := range volumes {
		switch {
		case volume.PersistentVolumeClaim != nil:
			claims = append(claims, volume.PersistentVolumeClaim.ClaimName)
		case volume.DataVolume != nil:
			claims = append(claims, volume.DataVolume.Name)
		case volume.Ephemeral != nil && volume.Ephemeral.PersistentVolumeClaim != nil:
			claims = append(claims, volume.Ephemeral.PersistentVolumeClaim.ClaimName)
		case volume.MemoryDump != nil:
			claims = append(claims, volume.MemoryDump.ClaimName)
		}
	}
	return claims
}

// enqueueUsed enqueues the volumes that an object of the chain leads to. A link
// that the cache lacks is skipped: its arrival is an event of its own.
func (t *term) enqueueUsed() handler.EventHandler {
	return handler.EnqueueRequestsFromMapFunc(t.volumesBehind)
}

func (t *term) volumesBehind(ctx context.Context, object client.Object) (requests []reconcile.Request) {
	var claims []string
	switch o := object.(type) {
	case *corev1.Pod:
		claims = podClaims(o)
	case *kubevirtv1.VirtualMachine:
		claims = machineClaims(o)
	case *kubevirtv1.VirtualMachineInstance:
		claims = instanceClaims(o)
	case *corev1.PersistentVolumeClaim:
		// Even a foreign claim concerns the volume of its name.
		requests = append(requests, reconcile.Request{NamespacedName: client.ObjectKeyFromObject(o)})
		if pv, _ := find[corev1.PersistentVolume](ctx, t.cached, "", o.Spec.VolumeName); pv != nil {
			requests = append(requests, t.volumesBehind(ctx, pv)...)
		}
	case *corev1.PersistentVolume:
		var volumes v1alpha1.ReplicatedVolumeList
		if id := handleOf(o); id != "" && t.cached.List(ctx, &volumes, client.MatchingFields{byData: id}) == nil {
			for i := range volumes.Items {
				requests = append(requests, reconcile.Request{NamespacedName: client.ObjectKeyFromObject(&volumes.Items[i])})
			}
		}
	}
	for _, name := range claims {
		if claim, _ := find[corev1.PersistentVolumeClaim](ctx, t.cached, object.GetNamespace(), name); claim != nil {
			requests = append(requests, t.volumesBehind(ctx, claim)...)
		}
	}
	return requests
}
