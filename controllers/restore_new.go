package controllers

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation"
	kubevirtv1 "kubevirt.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/call"
)

// +kubebuilder:rbac:groups=storage.godwit.io,resources=replicatedvolumes,verbs=create
// +kubebuilder:rbac:groups=kubevirt.io,resources=virtualmachines,verbs=create

// restoreAsNew makes the volumes and the VM, and then waits for the volumes.
func (r restoreReconciler) restoreAsNew(ctx context.Context, restore *v1alpha1.VolumeRestore) (outcome string, err error) {
	if len(restore.Status.Volumes) == 0 {
		if err := r.makeAnew(ctx, restore); err != nil {
			return "", err
		}
	}
	for _, volume := range restore.Status.Volumes {
		v, err := find[v1alpha1.ReplicatedVolume](ctx, r.live, restore.Namespace, volume.Name)
		if err != nil {
			return "", err
		}
		if v == nil || !madeBy(v, restore) {
			return "", giveUp("VolumeDeleted", "The volume %s was deleted in the middle of the restore.", volume.Name)
		}
		if ready := meta.FindStatusCondition(v.Status.Conditions, v1alpha1.ConditionReady); ready == nil || ready.Status != metav1.ConditionTrue {
			return "", call.Refuse("Starting", "The volume %s is not ready yet. %s", v.Name, cmp.Or(ready, &metav1.Condition{}).Message)
		}
	}
	if name := restore.Status.VirtualMachine; name != "" {
		return fmt.Sprintf("The volumes are ready, and the VM %s is stopped.", name), nil
	}
	return "The volumes are ready.", nil
}

func madeBy(object client.Object, restore *v1alpha1.VolumeRestore) bool {
	return object.GetAnnotations()[v1alpha1.RestoreAnnotation] == string(restore.UID)
}

// makeAnew creates nothing until every name is free. It fills in the status only
// once all exists, and an interrupted run knows its objects by their annotation.
func (r restoreReconciler) makeAnew(ctx context.Context, restore *v1alpha1.VolumeRestore) error {
	cp, err := r.checkpointOf(ctx, restore)
	if err != nil {
		return err
	}
	objects, made, err := restoredObjects(restore, cp)
	if err != nil {
		return err
	}
	var absent []client.Object
	for _, object := range objects {
		exists, err := r.checkName(ctx, restore, object)
		if err != nil {
			return err
		}
		if !exists {
			absent = append(absent, object)
		}
	}
	for _, object := range absent {
		switch err := r.live.Create(ctx, object); {
		case apierrors.IsNotFound(err):
			return call.Refuse("KubeVirtMissing", "The volumes are made, but the VM %s cannot be: install KubeVirt.", object.GetName())
		case notAdmitted(err):
			return call.Refuse("ObjectRefused", "The API server refused %s: %v", object.GetName(), err)
		case err != nil:
			return fmt.Errorf("create %s: %w", object.GetName(), err)
		}
	}
	made.Conditions = restore.Status.Conditions
	restore.Status = made
	return nil
}

// checkName reports whether the restore has made an object, and refuses if
// anything else has its name, or that of the claim or instance that it will get.
func (r restoreReconciler) checkName(ctx context.Context, restore *v1alpha1.VolumeRestore, object client.Object) (exists bool, err error) {
	kinds := []client.Object{&kubevirtv1.VirtualMachine{}, &kubevirtv1.VirtualMachineInstance{}}
	names := []string{"VirtualMachine", "VirtualMachineInstance"}
	if _, isVolume := object.(*v1alpha1.ReplicatedVolume); isVolume {
		kinds, names = []client.Object{&v1alpha1.ReplicatedVolume{}, &corev1.PersistentVolumeClaim{}}, []string{"ReplicatedVolume", "PersistentVolumeClaim"}
	}
	for i, found := range kinds {
		switch err := r.live.Get(ctx, client.ObjectKeyFromObject(object), found); {
		case apierrors.IsNotFound(err):
		case err != nil:
			return false, err
		case i == 0 && madeBy(found, restore):
			return true, nil
		default:
			return false, call.Refuse("NameTaken", "The %s %s exists. Restore with another prefix or with inPlace, or delete it.", names[i], object.GetName())
		}
	}
	return false, nil
}

// restoredObjects returns the volumes and then the VM, and the status that lists
// them. A volume is named after its old claim, as its new claim will be.
func restoredObjects(restore *v1alpha1.VolumeRestore, cp *v1alpha1.VolumeCheckpoint) (objects []client.Object, made v1alpha1.VolumeRestoreStatus, err error) {
	made.CheckpointID = cp.Status.ID
	var machine client.Object
	if cp.Status.Machine != "" {
		var claims []string
		for _, entry := range cp.Status.Volumes {
			claims = append(claims, entry.ClaimName)
		}
		if machine, err = restoredMachine(cp.Status.Machine, claims, restore.Spec.Prefix); err != nil {
			return nil, made, giveUp("InvalidMachine", "The checkpoint's VM cannot be read: %v. Restore its volumes through their source.checkpoint.", err)
		}
		made.VirtualMachine = machine.GetName()
	}
	for _, entry := range cp.Status.Volumes {
		name := restore.Spec.Prefix + cmp.Or(entry.ClaimName, entry.Name)
		if machine != nil && strings.HasPrefix(entry.ClaimName, stateLabel+"-") {
			// KubeVirt adopts a claim of this name.
			name = stateLabel + "-" + machine.GetName()
		}
		if slices.ContainsFunc(made.Volumes, func(v v1alpha1.RestoredVolume) bool { return v.Name == name }) {
			return nil, made, giveUp("InvalidName", "Two volumes would be named %s. Restore each through its source.checkpoint.", name)
		}
		made.Volumes = append(made.Volumes, v1alpha1.RestoredVolume{Name: name, From: entry.Name})
		objects = append(objects, &v1alpha1.ReplicatedVolume{
			ObjectMeta: metav1.ObjectMeta{Name: name},
			Spec: v1alpha1.ReplicatedVolumeSpec{
				Size: *resource.NewQuantity(entry.Size, resource.BinarySI), Replicas: entry.Replicas, IOLimits: entry.IOLimits,
				Claim:  *cmp.Or(entry.Claim, &v1alpha1.Claim{}),
				Source: &v1alpha1.VolumeSource{Checkpoint: cp.Name, Volume: entry.Name},
			},
		})
	}
	if machine != nil {
		objects = append(objects, machine)
	}
	for _, object := range objects {
		if problems := validation.IsDNS1123Subdomain(object.GetName()); len(problems) > 0 {
			return nil, made, giveUp("InvalidName", "The name %q %s. Use a shorter prefix.", object.GetName(), problems[0])
		}
		marked := metav1.ObjectMeta{Annotations: object.GetAnnotations()}
		metav1.SetMetaDataAnnotation(&marked, v1alpha1.RestoreAnnotation, string(restore.UID))
		object.SetAnnotations(marked.Annotations)
		object.SetNamespace(restore.Namespace)
	}
	return objects, made, nil
}
