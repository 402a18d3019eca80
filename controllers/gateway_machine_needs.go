package controllers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/util/validation"
	kubevirtv1 "kubevirt.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// +kubebuilder:rbac:groups="",resources=configmaps;serviceaccounts;namespaces,verbs=get
// +kubebuilder:rbac:groups=scheduling.k8s.io,resources=priorityclasses,verbs=get
// +kubebuilder:rbac:groups=k8s.cni.cncf.io,resources=network-attachment-definitions,verbs=get
// +kubebuilder:rbac:groups=instancetype.kubevirt.io,resources=virtualmachineinstancetypes;virtualmachineclusterinstancetypes;virtualmachinepreferences;virtualmachineclusterpreferences,verbs=get

// needsMax bounds the requests that one offer costs the API server.
const needsMax = 256

// need is an object that a VM names, and cannot start without.
type need struct {
	kind schema.GroupVersionKind
	// namespace is empty for a cluster-scoped kind.
	namespace, name string
}

// needsOf lists all that a VM names but its claims.
func needsOf(vm *kubevirtv1.VirtualMachine) (needs []need) {
	add := func(kind schema.GroupVersionKind, namespace, name string) {
		if name != "" {
			needs = append(needs, need{kind, namespace, name})
		}
	}
	core := func(kind, name string) { add(corev1.SchemeGroupVersion.WithKind(kind), vm.Namespace, name) }
	refer := func(kind string, references ...*corev1.LocalObjectReference) {
		for _, reference := range references {
			if reference != nil {
				core(kind, reference.Name)
			}
		}
	}
	// KubeVirt takes the kind in any case, and in the plural.
	match := func(noun, kind, name string) {
		if kind == "" || strings.Contains(strings.ToLower(kind), "cluster") {
			add(kubeapi.InstancetypeVersion.WithKind("VirtualMachineCluster"+noun), "", name)
		} else {
			add(kubeapi.InstancetypeVersion.WithKind("VirtualMachine"+noun), vm.Namespace, name)
		}
	}
	spec := &vm.Spec.Template.Spec
	for _, volume := range spec.Volumes {
		switch required := func(optional *bool) bool { return optional == nil || !*optional }; {
		case volume.Secret != nil && required(volume.Secret.Optional):
			core("Secret", volume.Secret.SecretName)
		case volume.ConfigMap != nil && required(volume.ConfigMap.Optional):
			core("ConfigMap", volume.ConfigMap.Name)
		case volume.ServiceAccount != nil:
			core("ServiceAccount", volume.ServiceAccount.ServiceAccountName)
		case volume.CloudInitNoCloud != nil:
			refer("Secret", volume.CloudInitNoCloud.UserDataSecretRef, volume.CloudInitNoCloud.NetworkDataSecretRef)
		case volume.CloudInitConfigDrive != nil:
			refer("Secret", volume.CloudInitConfigDrive.UserDataSecretRef, volume.CloudInitConfigDrive.NetworkDataSecretRef)
		case volume.Sysprep != nil:
			refer("Secret", volume.Sysprep.Secret)
			refer("ConfigMap", volume.Sysprep.ConfigMap)
		case volume.ContainerDisk != nil:
			core("Secret", volume.ContainerDisk.ImagePullSecret)
		}
	}
	if firmware := spec.Domain.Firmware; firmware != nil && firmware.KernelBoot != nil && firmware.KernelBoot.Container != nil {
		core("Secret", firmware.KernelBoot.Container.ImagePullSecret)
	}
	for _, credential := range spec.AccessCredentials {
		if key := credential.SSHPublicKey; key != nil && key.Source.Secret != nil {
			core("Secret", key.Source.Secret.SecretName)
		}
		if password := credential.UserPassword; password != nil && password.Source.Secret != nil {
			core("Secret", password.Source.Secret.SecretName)
		}
	}
	for _, network := range spec.Networks {
		if network.Multus == nil {
			continue
		}
		if namespace, name, qualified := strings.Cut(network.Multus.NetworkName, "/"); qualified {
			add(kubeapi.NetworkKind, namespace, name)
		} else {
			add(kubeapi.NetworkKind, vm.Namespace, network.Multus.NetworkName)
		}
	}
	if matcher := vm.Spec.Instancetype; matcher != nil {
		match("Instancetype", matcher.Kind, matcher.Name)
	}
	if matcher := vm.Spec.Preference; matcher != nil {
		match("Preference", matcher.Kind, matcher.Name)
	}
	add(kubeapi.PriorityClassKind, "", spec.PriorityClassName)
	return needs
}

// machineTrial finds all that stands in the way of an offered VM, so that it can be mended in one go.
type machineTrial struct {
	api        client.Client
	caller     *v1alpha1.RemoteSite
	offer      machineOffer
	vm         *kubevirtv1.VirtualMachine
	neighbours []kubevirtv1.VirtualMachine

	// reason is that of the first problem.
	reason            string
	problems, missing []string
}

func (t *machineTrial) complain(reason, format string, args ...any) {
	t.reason, t.problems = cmp.Or(t.reason, reason), append(t.problems, fmt.Sprintf(format, args...))
}

func (t *machineTrial) run(ctx context.Context) error {
	needs := needsOf(t.vm)
	if len(needs)+len(t.vm.Spec.Template.Spec.Volumes) > needsMax {
		return call.Refuse("InvalidMachine", "the VM names more than %d disks and other objects", needsMax)
	}
	if err := errors.Join(t.checkNames(ctx), t.checkDisks(ctx)); err != nil {
		return err
	}
	// KubeVirt passes the annotations on to the pod, where Multus would act on them.
	for _, key := range []string{"k8s.v1.cni.cncf.io/networks", "v1.multus-cni.io/default-network"} {
		if metav1.HasAnnotation(t.vm.Spec.Template.ObjectMeta, key) {
			t.complain("MachineRefused", "the annotation %s names networks that cannot be checked: list them under networks instead", key)
		}
	}
	for i, n := range needs {
		if slices.Contains(needs[:i], n) {
			continue
		}
		if err := t.checkNeed(ctx, n); err != nil {
			return fmt.Errorf("look for the %s %s: %w", n.kind.Kind, n.name, err)
		}
	}
	if len(t.missing) > 0 {
		t.complain("NeedsMissing", "create what the VM needs: %s", strings.Join(t.missing, ", "))
	}
	if t.reason != "" {
		return call.Refuse(t.reason, "%s", strings.Join(t.problems, "; "))
	}
	return nil
}

func (t *machineTrial) checkNames(ctx context.Context) error {
	vmi, err := find[kubevirtv1.VirtualMachineInstance](ctx, t.api, t.vm.Namespace, t.vm.Name)
	if err != nil {
		return err
	}
	if vmi != nil || slices.ContainsFunc(t.neighbours, func(other kubevirtv1.VirtualMachine) bool { return other.Name == t.vm.Name }) {
		t.complain("NameTaken", "another VM is named %s: delete it", t.vm.Name)
	}
	for _, name := range t.offer.Claims {
		v, volumeErr := find[v1alpha1.ReplicatedVolume](ctx, t.api, t.vm.Namespace, name)
		claim, claimErr := find[corev1.PersistentVolumeClaim](ctx, t.api, t.vm.Namespace, name)
		switch ours := broughtBy(v, t.caller, t.offer.Migration); {
		case volumeErr != nil || claimErr != nil:
			return errors.Join(volumeErr, claimErr)
		case v != nil && !ours:
			t.complain("NameTaken", "another volume is named %s: delete it", name)
		case claim != nil && (!ours || claim.Spec.VolumeName != persistentVolumeName(v)):
			t.complain("NameTaken", "another claim is named %s: delete it", name)
		}
	}
	return nil
}

// checkDisks looks at those that the migration does not bring.
func (t *machineTrial) checkDisks(ctx context.Context) error {
	for _, volume := range t.vm.Spec.Template.Spec.Volumes {
		if volume.HostDisk != nil {
			t.complain("MachineRefused", "the disk %.63s is a file of the node, which another site may not name: import it into a volume", volume.Name)
		}
		for _, name := range diskClaims([]kubevirtv1.Volume{volume}) {
			readOnly := volume.Ephemeral != nil || volume.PersistentVolumeClaim != nil && volume.PersistentVolumeClaim.ReadOnly
			if err := t.checkClaim(ctx, name, readOnly); err != nil {
				return err
			}
		}
	}
	states, err := stateClaims(ctx, t.api, client.ObjectKeyFromObject(t.vm))
	switch state := stateLabel + "-" + t.vm.Name; {
	case t.offer.StateStays && len(states) == 0:
		// KubeVirt would make an empty one, and the guest would have lost its keys.
		t.missing = append(t.missing, fmt.Sprintf("PersistentVolumeClaim %s (its TPM and EFI state, which is not on a Godwit volume)", state))
	case slices.Contains(t.offer.Claims, state) && len(states) > 0 && states[0] != state:
		t.complain("NameTaken", "KubeVirt would take the claim %s for the VM's TPM and EFI state: delete it", states[0])
	}
	return err
}

func (t *machineTrial) checkClaim(ctx context.Context, name string, readOnly bool) (err error) {
	if slices.Contains(t.offer.Claims, name) {
		return nil
	}
	var claim *corev1.PersistentVolumeClaim
	if len(validation.IsDNS1123Subdomain(name)) == 0 {
		claim, err = find[corev1.PersistentVolumeClaim](ctx, t.api, t.vm.Namespace, name)
	}
	if claim == nil {
		t.missing = append(t.missing, fmt.Sprintf("PersistentVolumeClaim %.253s (not a Godwit disk, so it is not moved)", name))
		return err
	}
	if readOnly {
		return nil
	}
	// A claim that only happens to have the name must not be written to.
	users, err := podsUsing(ctx, t.api, claim)
	for i := range t.neighbours {
		if other := &t.neighbours[i]; other.Name != t.vm.Name && slices.Contains(machineClaims(other), name) {
			users = append(users, "VM "+other.Name)
		}
	}
	if len(users) > 0 {
		t.complain("InUse", "the %s uses the claim %s, which the VM would write to: take the disk out of one of them", users[0], name)
	}
	return err
}

func (t *machineTrial) checkNeed(ctx context.Context, n need) error {
	label := fmt.Sprintf("%s %.253s", n.kind.Kind, n.name)
	if n.kind == kubeapi.NetworkKind && n.namespace != t.vm.Namespace {
		// This is Multus's own rule, where its namespaces are isolated.
		if n.namespace != metav1.NamespaceDefault {
			t.complain("MachineRefused", "the network %.63s/%.253s is of another namespace: use one of the VM's own, or of default", n.namespace, n.name)
			return nil
		}
		label += " in the namespace default"
	}
	if len(validation.IsDNS1123Subdomain(n.name)) > 0 {
		t.missing = append(t.missing, label)
		return nil
	}
	if n.kind.Kind == "Secret" {
		// The controller may create Secrets and not read them, and a trial of that tells enough.
		switch err := t.api.Create(ctx, &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Namespace: n.namespace, Name: n.name}}, client.DryRunAll); {
		case err == nil:
			t.missing = append(t.missing, label)
			return nil
		case !notAdmitted(err):
			return client.IgnoreAlreadyExists(err)
		}
	}
	found := &metav1.PartialObjectMetadata{}
	found.SetGroupVersionKind(n.kind)
	switch err := t.api.Get(ctx, client.ObjectKey{Namespace: n.namespace, Name: n.name}, found); {
	case apierrors.IsNotFound(err):
		t.missing = append(t.missing, label)
	case apierrors.IsForbidden(err):
		t.complain("NeedsUnknown", "the %s cannot be looked for: let Godwit's controller get it", label)
	default:
		return err
	}
	return nil
}
