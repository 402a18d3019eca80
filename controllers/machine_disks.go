package controllers

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/util/validation"
	kubevirtv1 "kubevirt.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// +kubebuilder:rbac:groups=kubevirt.io,resources=virtualmachines;virtualmachineinstances,verbs=get

const (
	// stateLabel is how KubeVirt finds the claim with a VM's TPM and EFI state, and
	// how that claim's name begins.
	stateLabel = "persistent-state-for"
	// The limits of a checkpoint's or a migration's status.
	machineBytesMax = 262144
	machineDisksMax = 64
)

// machineDisks returns the Godwit disks of a VM or a bare instance, and a
// VirtualMachine in JSON from which to make it again. It asks the server, as a
// disk that the cache lacks would be missing from the checkpoint for good.
func (t *term) machineDisks(ctx context.Context, namespace, name string) (disks []v1alpha1.CheckpointVolume, machine string, err error) {
	var (
		vm  kubevirtv1.VirtualMachine
		vmi kubevirtv1.VirtualMachineInstance
	)
	key := client.ObjectKey{Namespace: namespace, Name: name}
	storedVM, err := t.readWhole(ctx, kubevirtv1.VirtualMachineGroupVersionKind, key, &vm)
	if err != nil {
		return nil, "", err
	}
	storedVMI, err := t.readWhole(ctx, kubevirtv1.VirtualMachineInstanceGroupVersionKind, key, &vmi)
	if err != nil {
		return nil, "", err
	}
	if storedVM == nil && storedVMI == nil {
		return nil, "", call.Refuse("MachineNotFound", "This namespace has no VirtualMachine or VirtualMachineInstance %s.", name)
	}
	claims, err := stateClaims(ctx, t.live, key)
	if err != nil {
		return nil, "", err
	}
	claims = append(claims, machineClaims(&vm)...)
	if !vmi.IsFinal() || storedVM == nil {
		claims = append(claims, instanceClaims(&vmi)...)
	}
	slices.Sort(claims)
	for _, claim := range slices.Compact(claims) {
		disk, err := t.diskBehind(ctx, namespace, claim)
		if err != nil {
			return nil, "", err
		}
		if disk != nil && !slices.ContainsFunc(disks, func(d v1alpha1.CheckpointVolume) bool { return d.Name == disk.Name }) {
			disks = append(disks, *disk)
		}
	}
	switch {
	case len(disks) == 0:
		return nil, "", call.Refuse("NoDisks", "None of the disks of the VM %s is a Godwit volume.", name)
	case len(disks) > machineDisksMax:
		return nil, "", call.Refuse("TooManyDisks", "The VM %s has %d Godwit disks, and the limit is %d: list some of them under volumes.", name, len(disks), machineDisksMax)
	}
	machine, err = describeMachine(storedVM, storedVMI)
	return disks, machine, err
}

// readWhole fills typed, and returns the object with the fields that this release
// does not know, or nil if there is none.
func (t *term) readWhole(ctx context.Context, kind schema.GroupVersionKind, key client.ObjectKey, typed any) (*unstructured.Unstructured, error) {
	if len(validation.IsDNS1123Subdomain(key.Name)) > 0 {
		return nil, nil
	}
	object := &unstructured.Unstructured{}
	object.SetGroupVersionKind(kind)
	if err := t.live.Get(ctx, key, object); apierrors.IsNotFound(err) {
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("read %s %s: %w", kind.Kind, key.Name, err)
	}
	return object, runtime.DefaultUnstructuredConverter.FromUnstructured(object.Object, typed)
}

// stateClaims finds the TPM and EFI state as KubeVirt does: by label, or else by
// name. A stopped VM names it nowhere.
func stateClaims(ctx context.Context, api client.Reader, machine client.ObjectKey) ([]string, error) {
	var claims corev1.PersistentVolumeClaimList
	if err := api.List(ctx, &claims, client.InNamespace(machine.Namespace)); err != nil {
		return nil, fmt.Errorf("list claims: %w", err)
	}
	var found []string
	for i := range claims.Items {
		switch claim := &claims.Items[i]; {
		case claim.DeletionTimestamp != nil:
		case claim.Labels[stateLabel] == machine.Name:
			return []string{claim.Name}, nil
		case claim.Name == stateLabel+"-"+machine.Name:
			found = []string{claim.Name}
		}
	}
	return found, nil
}

// diskBehind returns nil for a claim of another driver, and for one with no volume yet.
func (t *term) diskBehind(ctx context.Context, namespace, name string) (*v1alpha1.CheckpointVolume, error) {
	claim, err := find[corev1.PersistentVolumeClaim](ctx, t.live, namespace, name)
	var pv *corev1.PersistentVolume
	if claim != nil && claim.Spec.VolumeName != "" {
		pv, err = find[corev1.PersistentVolume](ctx, t.live, "", claim.Spec.VolumeName)
	}
	if err != nil {
		return nil, err
	}
	if pv == nil {
		// A volume that was applied by hand has its data also while its claim is being made.
		v, err := find[v1alpha1.ReplicatedVolume](ctx, t.live, namespace, name)
		if v == nil || provisioned(v) {
			return nil, err
		}
		return &v1alpha1.CheckpointVolume{Name: name, ClaimName: name}, nil
	}
	if handleOf(pv) == "" {
		return nil, nil
	}
	var volumes v1alpha1.ReplicatedVolumeList
	if err := t.live.List(ctx, &volumes, client.InNamespace(namespace), client.MatchingFields{"status.volumeID": handleOf(pv)}); err != nil {
		return nil, fmt.Errorf("look for the volume of claim %s: %w", name, err)
	}
	for i := range volumes.Items {
		if v := &volumes.Items[i]; !kubeapi.Released(v) {
			return &v1alpha1.CheckpointVolume{Name: v.Name, ClaimName: name}, nil
		}
	}
	return nil, call.Refuse("VolumeNotFound", "The claim %s is bound to the volume ID %s, which no ReplicatedVolume of this namespace has.", name, handleOf(pv))
}

// describeMachine keeps what its owner wrote of a VM. A bare instance becomes the template of one.
func describeMachine(vm, vmi *unstructured.Unstructured) (string, error) {
	machine := &unstructured.Unstructured{}
	machine.SetGroupVersionKind(kubevirtv1.VirtualMachineGroupVersionKind)
	source := vm
	if vm != nil {
		machine.Object["spec"] = vm.Object["spec"]
	} else {
		source = vmi
		labels := vmi.GetLabels()
		delete(labels, kubevirtv1.NodeNameLabel)
		delete(labels, kubevirtv1.MigrationTargetNodeNameLabel)
		machine.Object["spec"] = map[string]any{"template": map[string]any{"metadata": map[string]any{"labels": labels}, "spec": vmi.Object["spec"]}}
		vmi.SetLabels(labels)
	}
	annotations := source.GetAnnotations()
	delete(annotations, corev1.LastAppliedConfigAnnotation)
	machine.SetName(source.GetName())
	machine.SetLabels(source.GetLabels())
	machine.SetAnnotations(annotations)
	encoded, err := json.Marshal(machine.Object)
	if len(encoded) > machineBytesMax {
		return "", call.Refuse("MachineTooLarge", "The VM's definition has %d bytes, and the limit is %d: list its disks under volumes instead.", len(encoded), machineBytesMax)
	}
	return string(encoded), err
}
