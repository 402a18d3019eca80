package controllers

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/validation"
	kubevirtv1 "kubevirt.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/site"
)

// +kubebuilder:rbac:groups=kubevirt.io,resources=virtualmachines,verbs=create

const machineStream call.Stream[machineOffer] = "/v1/site/machine"

const (
	machineOfferVersion      = 1
	reasonMachinesNotAllowed = "MachinesNotAllowed"
	// migrationLabel holds the UID of the other site's WANMigration that made a VM.
	migrationLabel = "storage.godwit.io/migration"
)

// machineOffer asks a site whether it could create a VM, or to create it.
type machineOffer struct {
	Version   int       `json:"version"`
	Namespace string    `json:"namespace"`
	Migration types.UID `json:"migration"`
	// Claims are those that the migration brings.
	Claims []string `json:"claims"`
	// These four are as in v1alpha1.MigratedMachine.
	Definition  string `json:"definition"`
	RunStrategy string `json:"runStrategy"`
	Running     bool   `json:"running,omitempty"`
	StateStays  bool   `json:"stateStays,omitempty"`
	// Create is false for a trial, which leaves nothing.
	Create bool `json:"create,omitempty"`
}

// farMachines creates one VM for each migration that has brought its disks. It
// never changes or deletes one.
type farMachines struct {
	*gateway
	// creating is held from looking for a migration's VM until it is made.
	creating sync.Mutex
}

func (g *gateway) addMachines() {
	f := &farMachines{gateway: g}
	answerSite(g, machineStream, func(offer machineOffer) string { return offer.Namespace }, f.receive)
}

func (f *farMachines) receive(ctx context.Context, caller *v1alpha1.RemoteSite, offer machineOffer) error {
	// This comes first, since even a trial tells which Secrets exist.
	if !caller.Spec.AllowVirtualMachines {
		return call.Refuse(reasonMachinesNotAllowed, "VMs may not be created or checked: set spec.allowVirtualMachines of RemoteSite %s there", caller.Name)
	}
	if offer.Version != machineOfferVersion {
		return call.Refuse(site.ReasonUnknownVersion, "the VM is offered in version %d, and this release knows %d: upgrade the older cluster", offer.Version, machineOfferVersion)
	}
	object, vm, err := offeredMachine(offer)
	if err != nil {
		return call.Refuse("InvalidMachine", "the VM cannot be read: %v", err)
	}
	if offer.Create {
		f.creating.Lock()
		defer f.creating.Unlock()
	}
	var neighbours kubevirtv1.VirtualMachineList
	if err := f.live.List(ctx, &neighbours, client.InNamespace(offer.Namespace)); apierrors.IsNotFound(err) {
		return call.Refuse("KubeVirtMissing", "KubeVirt is not installed")
	} else if err != nil {
		return err
	}
	if namespace, err := find[corev1.Namespace](ctx, f.live, "", offer.Namespace); err != nil {
		return err
	} else if namespace == nil {
		return call.Refuse("NamespaceMissing", "namespace %s does not exist: create it", offer.Namespace)
	}
	for i := range neighbours.Items {
		switch other := &neighbours.Items[i]; {
		case other.Labels[migrationLabel] != string(offer.Migration):
		case other.Name == vm.Name:
			return nil
		default:
			return call.Refuse("InvalidMachine", "the migration has already brought the VM %s", other.Name)
		}
	}
	trial := machineTrial{api: f.live, caller: caller, offer: offer, vm: vm, neighbours: neighbours.Items}
	if err := trial.run(ctx); err != nil {
		return err
	}
	// Otherwise an older KubeVirt would silently drop what it does not know.
	options := []client.CreateOption{client.FieldValidation(metav1.FieldValidationStrict)}
	if !offer.Create {
		options = append(options, client.DryRunAll)
	} else if err := f.checkArrived(ctx, caller, offer); err != nil {
		return err
	}
	if err = f.live.Create(ctx, object, options...); notAdmitted(err) {
		return call.Refuse("MachineRefused", "the API server refuses the VM: %v", err)
	}
	return err
}

func broughtBy(v *v1alpha1.ReplicatedVolume, caller *v1alpha1.RemoteSite, migration types.UID) bool {
	return v != nil && v.DeletionTimestamp == nil && v.Spec.MigratedFrom != nil && *v.Spec.MigratedFrom == v1alpha1.MigrationOrigin{Site: caller.Name, ID: migration}
}

// checkArrived refuses until each claim is bound to a volume that this migration has switched.
func (f *farMachines) checkArrived(ctx context.Context, caller *v1alpha1.RemoteSite, offer machineOffer) error {
	for _, name := range offer.Claims {
		switch v, err := find[v1alpha1.ReplicatedVolume](ctx, f.live, offer.Namespace, name); {
		case err != nil:
			return err
		case !broughtBy(v, caller, offer.Migration):
			return call.Refuse("VolumeNotFound", "there is no volume %s that this migration has brought", name)
		case v.Status.Arrival == "" || v.Status.Arrival == v1alpha1.ArrivalReceiving:
			return call.Refuse("Starting", "the volume %s does not take writes yet", name)
		case !meta.IsStatusConditionTrue(v.Status.Conditions, v1alpha1.ConditionClaimed):
			return call.Refuse("Starting", "the volume %s has no claim yet", name)
		}
	}
	return nil
}

// offeredMachine returns the VM to create, whole and as far as this release knows
// its fields. Of the metadata, the other site decides only the name, the labels
// and the annotations.
func offeredMachine(offer machineOffer) (*unstructured.Unstructured, *kubevirtv1.VirtualMachine, error) {
	if len(offer.Definition) > machineBytesMax || len(offer.Claims) == 0 || len(offer.Claims) > machineDisksMax {
		return nil, nil, fmt.Errorf("it must have at most %d bytes, and bring from 1 to %d disks", machineBytesMax, machineDisksMax)
	}
	object, err := restoredMachine(offer.Definition, offer.Claims, "")
	if err != nil {
		return nil, nil, err
	}
	for _, name := range append([]string{object.GetName(), string(offer.Migration)}, offer.Claims...) {
		if problems := validation.IsDNS1123Subdomain(name); len(problems) > 0 {
			return nil, nil, fmt.Errorf("the name %.300q: %s", name, problems[0])
		}
	}
	labels, annotations := withoutOurs(object.GetLabels()), withoutOurs(object.GetAnnotations())
	labels[migrationLabel] = string(offer.Migration)
	strategy := kubevirtv1.VirtualMachineRunStrategy(offer.RunStrategy)
	switch {
	case !offer.Running && (strategy == kubevirtv1.RunStrategyHalted || strategy == kubevirtv1.RunStrategyManual):
	case !offer.Running || !slices.Contains(startingStrategies, strategy):
		return nil, nil, fmt.Errorf("the run strategy %.40q does not fit", strategy)
	case strategy != kubevirtv1.RunStrategyAlways:
		annotations[strategyAnnotation], strategy = offer.RunStrategy, kubevirtv1.RunStrategyAlways
	}
	object.SetNamespace(offer.Namespace)
	object.SetLabels(labels)
	object.SetAnnotations(annotations)
	spec := tree(object.Object).at("spec")
	spec["runStrategy"] = string(strategy)
	// CDI would make a disk that is not ours anew, without its data, and could be made to clone any other.
	delete(spec, "dataVolumeTemplates")

	vm := &kubevirtv1.VirtualMachine{}
	if err := runtime.DefaultUnstructuredConverter.FromUnstructured(object.Object, vm); err != nil {
		return nil, nil, err
	}
	return object, vm, nil
}

func withoutOurs(marks map[string]string) map[string]string {
	kept := map[string]string{}
	maps.Copy(kept, marks)
	maps.DeleteFunc(kept, func(key, _ string) bool { return strings.HasPrefix(key, v1alpha1.GroupVersion.Group+"/") })
	return kept
}
