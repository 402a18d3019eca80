package controllers

import (
	"context"
	"errors"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	kubevirtv1 "kubevirt.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/internal/attachment"
	"github.com/godwit-storage/godwit/internal/call"
)

// machineVolumes returns the Godwit disks of a migration's VM.
func (t *term) machineVolumes(ctx context.Context, m *v1alpha1.WANMigration) ([]v1alpha1.MigratedVolume, error) {
	disks, _, err := t.machineDisks(ctx, m.Namespace, m.Spec.VirtualMachine)
	var volumes []v1alpha1.MigratedVolume
	for _, disk := range disks {
		volumes = append(volumes, v1alpha1.MigratedVolume{Name: disk.Name, FarName: farClaim(m, disk.ClaimName)})
	}
	return volumes, err
}

// farClaim is the name under which the VM will look for a claim at the far site.
func farClaim(m *v1alpha1.WANMigration, claim string) string {
	if strings.HasPrefix(claim, stateLabel+"-") {
		// KubeVirt adopts a claim of this name.
		return stateLabel + "-" + m.Spec.VirtualMachine
	}
	return claim
}

// checkMachine sets MachineReady. What is missing holds up only a real hand-over.
func (t *term) checkMachine(ctx context.Context, m *v1alpha1.WANMigration) error {
	if m.Spec.VirtualMachine == "" {
		return nil
	}
	_, err := t.tryMachine(ctx, m)
	if m.Spec.HandOver && !m.Spec.DryRun || errors.As(err, new(hopeless)) {
		return err
	}
	return nil
}

// tryMachine has the far site try to create the VM as it now is, and sets MachineReady.
func (t *term) tryMachine(ctx context.Context, m *v1alpha1.WANMigration) (*v1alpha1.MigratedMachine, error) {
	machine, err := t.describeDeparture(ctx, m)
	if err == nil {
		err = t.offerMachine(ctx, m, machine, false)
	}
	ready := plan.Condition(v1alpha1.ConditionMachineReady, true, "Checked", "The VM has what it needs at site %s.", m.Spec.Site)
	if err != nil {
		ready = obstacle(v1alpha1.ConditionMachineReady, "NotChecked", err)
	}
	if ready.Reason == "NotChecked" || ready.Reason == reasonMachinesNotAllowed && !m.Spec.HandOver {
		ready.Status = metav1.ConditionUnknown
	}
	setConditions(m, &m.Status.Conditions, ready)
	return machine, err
}

// describeDeparture returns what the far site is to create, and refuses a VM that cannot leave.
func (t *term) describeDeparture(ctx context.Context, m *v1alpha1.WANMigration) (*v1alpha1.MigratedMachine, error) {
	name := m.Spec.VirtualMachine
	vm, vmi, err := t.findMachine(ctx, m)
	if err != nil {
		return nil, err
	}
	if vmi != nil && vmi.IsDecentralizedMigration() && !vmi.IsMigrationCompleted() || vm != nil && strategyOf(vm) == kubevirtv1.RunStrategyWaitAsReceiver {
		return nil, giveUp("CrossClusterMigration", "KubeVirt is moving the VM %s between clusters, and its copy of the disks could overwrite newer data: let that end, and migrate again.", name)
	}
	switch {
	case !m.Spec.HandOver:
	case vm == nil:
		return nil, giveUp("MachineNotFound", "This namespace has no VirtualMachine %s. A bare instance could not be started again: migrate it without handOver.", name)
	case metav1.GetControllerOf(vm) != nil:
		owner := metav1.GetControllerOf(vm)
		return nil, giveUp("MachineOwned", "The %s %s would start the VM %s again: take the VM out of it, or migrate without handOver.", owner.Kind, owner.Name, name)
	}
	disks, definition, err := t.machineDisks(ctx, m.Namespace, name)
	if err != nil {
		return nil, err
	}
	states, err := stateClaims(ctx, t.live, client.ObjectKey{Namespace: m.Namespace, Name: name})
	if err != nil {
		return nil, err
	}
	machine := &v1alpha1.MigratedMachine{Definition: definition, RunStrategy: string(kubevirtv1.RunStrategyHalted), StateStays: len(states) > 0}
	for _, disk := range disks {
		if !slices.ContainsFunc(m.Status.Volumes, func(v v1alpha1.MigratedVolume) bool {
			return v.Name == disk.Name && v.FarName == farClaim(m, disk.ClaimName)
		}) {
			return nil, giveUp("DisksChanged", "The VM %s got the disk %s after the migration began: migrate it again.", name, disk.ClaimName)
		}
		machine.StateStays = machine.StateStays && !slices.Contains(states, disk.ClaimName)
	}
	if vm != nil {
		strategy, running := intentOf(m, vm, vmi)
		machine.RunStrategy, machine.Running = string(strategy), running
	}
	return machine, nil
}

// checkUnshared keeps a VM from being stopped for a switch that would wait on another VM or a pod.
func (t *term) checkUnshared(ctx context.Context, m *v1alpha1.WANMigration) error {
	disks, _, err := t.machineDisks(ctx, m.Namespace, m.Spec.VirtualMachine)
	if err != nil {
		return err
	}
	var pods corev1.PodList
	if err := t.cached.List(ctx, &pods, client.InNamespace(m.Namespace), client.UnsafeDisableDeepCopy); err != nil {
		return err
	}
	ownedBy := func(pod *corev1.Pod, kind, name string) bool {
		owner := metav1.GetControllerOf(pod)
		return owner != nil && owner.Kind == kind && owner.Name == name
	}
	// The instance owns its launchers, and a launcher the pods that hotplug its disks.
	machinePod := func(pod *corev1.Pod) bool {
		return slices.ContainsFunc(pods.Items, func(launcher corev1.Pod) bool {
			return ownedBy(&launcher, kubevirtv1.VirtualMachineInstanceGroupVersionKind.Kind, m.Spec.VirtualMachine) &&
				(pod.Name == launcher.Name || ownedBy(pod, "Pod", launcher.Name))
		})
	}
	for i := range pods.Items {
		for _, disk := range disks {
			if pod := &pods.Items[i]; !attachment.Finished(pod) && slices.Contains(podClaims(pod), disk.ClaimName) && !machinePod(pod) {
				return call.Refuse("InUse", "The pod %s also uses the VM's claim %s: delete it.", pod.Name, disk.ClaimName)
			}
		}
	}
	return t.eachSource(ctx, m, func(v *v1alpha1.ReplicatedVolume) error {
		for _, name := range v.Status.VirtualMachines {
			if name != m.Spec.VirtualMachine {
				return call.Refuse("InUse", "The VM %s also has the volume %s, and would be left without it: take the disk out of one of them.", name, v.Name)
			}
		}
		return nil
	})
}
