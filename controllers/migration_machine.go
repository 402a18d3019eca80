package controllers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	kubevirtv1 "kubevirt.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/site"
)

// These are the steps of a migration that concern its VM. Each is safe to repeat,
// and changes the migration's status only in memory. The VM is created at the far
// site only after the switch, so a cancellation has nothing to undo there. A
// trial before the switch finds out whether that will work.

// stoppedPatience is how long a VM may be down with no switch before it is better off where it was.
const stoppedPatience = 10 * time.Minute

// findMachine asks the server, since a stale answer could let a VM run at both sites.
func (t *term) findMachine(ctx context.Context, m *v1alpha1.WANMigration) (*kubevirtv1.VirtualMachine, *kubevirtv1.VirtualMachineInstance, error) {
	var (
		vm  kubevirtv1.VirtualMachine
		vmi kubevirtv1.VirtualMachineInstance
	)
	key := client.ObjectKey{Namespace: m.Namespace, Name: m.Spec.VirtualMachine}
	storedVM, vmErr := t.readWhole(ctx, kubevirtv1.VirtualMachineGroupVersionKind, key, &vm)
	storedVMI, vmiErr := t.readWhole(ctx, kubevirtv1.VirtualMachineInstanceGroupVersionKind, key, &vmi)
	return onlyIf(storedVM != nil, &vm), onlyIf(storedVMI != nil, &vmi), errors.Join(vmErr, vmiErr)
}

func onlyIf[T any](exists bool, object *T) *T {
	if !exists {
		return nil
	}
	return object
}

// stopMachine returns nil once the VM is down, its disks are detached, and the far
// site would take it. Call it from convergence until the switch is committed.
// Without a hand-over, it only makes sure that no disk would be left behind.
func (t *term) stopMachine(ctx context.Context, m *v1alpha1.WANMigration) error {
	if m.Spec.VirtualMachine == "" {
		return nil
	}
	if !m.Spec.HandOver {
		if _, err := t.describeDeparture(ctx, m); call.Reason(err) == "" || errors.As(err, new(hopeless)) {
			return err
		}
		return nil
	}
	vm, vmi, err := t.findMachine(ctx, m)
	if err != nil {
		return err
	}
	if vm == nil || !stoppedFor(m, vm) {
		// The VM runs on for as long as anything is missing.
		machine, err := t.tryMachine(ctx, m)
		if err == nil {
			err = t.checkUnshared(ctx, m)
		}
		if err != nil {
			return err
		}
		if m.Status.Machine = machine; !machine.Running {
			return t.checkDetached(ctx, m, vmi)
		}
	}
	if m.Status.MachineStoppedAt == nil {
		// This is stored first, so that no VM is down without a limit.
		m.Status.MachineStoppedAt = new(metav1.Now())
		return call.Refuse("Stopping", "The VM %s is about to be stopped.", m.Spec.VirtualMachine)
	}
	if err := t.keepDown(ctx, m, vm, vmi); err != nil {
		return err
	}
	machine, err := t.tryMachine(ctx, m)
	if err == nil {
		m.Status.Machine = machine
	} else if reason := call.Reason(err); reason != "" && reason != site.ReasonUnreachable {
		return hopeless{err}
	}
	return err
}

// checkStoppedTime ends a migration that has kept its VM down too long, whatever it waits for.
func checkStoppedTime(m *v1alpha1.WANMigration) error {
	if since := m.Status.MachineStoppedAt; since == nil || time.Since(since.Time) <= stoppedPatience {
		return nil
	}
	last := cmp.Or(meta.FindStatusCondition(m.Status.Conditions, v1alpha1.ConditionCompleted), &metav1.Condition{})
	return giveUp("TimedOut", "The volumes have not switched within %.0f minutes of stopping the VM: migrate it again. %s", stoppedPatience.Minutes(), last.Message)
}

// keepDown halts the VM if it is to run, and refuses until nothing here uses its disks.
func (t *term) keepDown(ctx context.Context, m *v1alpha1.WANMigration, vm *kubevirtv1.VirtualMachine, vmi *kubevirtv1.VirtualMachineInstance) error {
	if vm != nil && strategyOf(vm) != kubevirtv1.RunStrategyHalted {
		if strategy, running := intentOf(m, vm, vmi); running {
			if err := t.haltMachine(ctx, m, vm, strategy); err != nil {
				return err
			}
			// KubeVirt may be creating an instance at this moment.
			return call.Refuse("Stopping", "The VM %s has been told to stop.", vm.Name)
		}
	}
	return t.checkDetached(ctx, m, vmi)
}

func (t *term) checkDetached(ctx context.Context, m *v1alpha1.WANMigration, vmi *kubevirtv1.VirtualMachineInstance) error {
	if vmi != nil && !vmi.IsFinal() {
		return call.Refuse("Stopping", "The VM %s is shutting down.", vmi.Name)
	}
	return t.eachSource(ctx, m, func(v *v1alpha1.ReplicatedVolume) error {
		// An attachment lasts until its node has written out its cache.
		if len(v.Status.Attachments) > 0 {
			return call.Refuse("Stopping", "The volume %s is still attached on %s.", v.Name, v.Status.Attachments[0].Node)
		}
		return nil
	})
}

func (t *term) eachSource(ctx context.Context, m *v1alpha1.WANMigration, check func(*v1alpha1.ReplicatedVolume) error) error {
	for _, volume := range m.Status.Volumes {
		v, err := find[v1alpha1.ReplicatedVolume](ctx, t.live, m.Namespace, volume.Name)
		if v != nil {
			err = check(v)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// restartMachine undoes stopMachine. Call it only once the switch can never be committed.
func (t *term) restartMachine(ctx context.Context, m *v1alpha1.WANMigration) error {
	if !m.Spec.HandOver || m.Status.SwitchedAt != nil {
		return nil
	}
	vm, _, err := t.findMachine(ctx, m)
	if err != nil || vm == nil || !stoppedFor(m, vm) {
		return err
	}
	return t.resumeMachine(ctx, m, vm)
}

// startMachine returns nil once the far site has the VM. Call it after the switch.
func (t *term) startMachine(ctx context.Context, m *v1alpha1.WANMigration) error {
	if !m.Spec.HandOver || m.Status.MachineHandedOver {
		return nil
	}
	if m.Status.SwitchedAt == nil || m.Status.Machine == nil {
		return fmt.Errorf("bug: the VM %s is to be started at the far site with no switch or no definition", m.Spec.VirtualMachine)
	}
	// If someone has started it here meanwhile, two guests would write to one disk.
	vm, vmi, err := t.findMachine(ctx, m)
	if err == nil {
		err = t.keepDown(ctx, m, vm, vmi)
	}
	if err == nil {
		err = t.offerMachine(ctx, m, m.Status.Machine, true)
	}
	// A deletion waits for a site that is away, and not for one that has shut its door.
	shut := []string{"SiteNotFound", site.ReasonNotPaired, site.ReasonNamespaceNotAllowed, reasonMachinesNotAllowed}
	if m.DeletionTimestamp != nil && slices.Contains(shut, call.Reason(err)) {
		t.events.Eventf(m, nil, corev1.EventTypeWarning, "NotHandedOver", "HandOver", "The VM's disks have moved: create it at site %s yourself. %.800s", m.Spec.Site, sentence(err.Error()))
		return nil
	}
	if err != nil {
		return err
	}
	m.Status.MachineHandedOver = true
	setConditions(m, &m.Status.Conditions, plan.Condition(v1alpha1.ConditionMachineReady, true, "HandedOver", "The VM has been created at site %s.", m.Spec.Site))
	return nil
}

func (t *term) offerMachine(ctx context.Context, m *v1alpha1.WANMigration, machine *v1alpha1.MigratedMachine, create bool) error {
	offer := machineOffer{
		Version: machineOfferVersion, Namespace: m.Namespace, Migration: m.UID, Create: create,
		Definition: machine.Definition, RunStrategy: machine.RunStrategy, Running: machine.Running, StateStays: machine.StateStays,
	}
	for _, volume := range m.Status.Volumes {
		offer.Claims = append(offer.Claims, volume.FarName)
	}
	return askSite(ctx, t, m.Namespace, m.Spec.Site, machineStream, offer, nil)
}
