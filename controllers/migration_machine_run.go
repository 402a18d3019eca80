package controllers

import (
	"context"
	"slices"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	kubevirtv1 "kubevirt.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// A VM is stopped and started through its run strategy. The one that its owner
// chose is kept on the VM, in the same write, so no crash can lose it. Only Always
// is sure to start a VM, so any other is put back once there is an instance.

// +kubebuilder:rbac:groups=kubevirt.io,resources=virtualmachines,verbs=patch
// +kubebuilder:rbac:groups=storage.godwit.io,resources=wanmigrations,verbs=get

const (
	// stoppedForAnnotation holds the UID of the WANMigration that has halted a running VM.
	stoppedForAnnotation = "storage.godwit.io/stopped-for"
	// strategyAnnotation holds the run strategy that a VM is to get back.
	strategyAnnotation = "storage.godwit.io/run-strategy"
)

// startingStrategies are those under which an instance goes on running.
var startingStrategies = []kubevirtv1.VirtualMachineRunStrategy{
	kubevirtv1.RunStrategyAlways, kubevirtv1.RunStrategyRerunOnFailure, kubevirtv1.RunStrategyManual, kubevirtv1.RunStrategyOnce,
}

func strategyOf(vm *kubevirtv1.VirtualMachine) kubevirtv1.VirtualMachineRunStrategy {
	strategy, _ := vm.RunStrategy() // KubeVirt admits no VM that has it twice
	return strategy
}

// setStrategy keeps to the field that the VM's manifest has.
func setStrategy(vm *kubevirtv1.VirtualMachine, strategy kubevirtv1.VirtualMachineRunStrategy) {
	if always := strategy == kubevirtv1.RunStrategyAlways; vm.Spec.Running != nil && (always || strategy == kubevirtv1.RunStrategyHalted) {
		vm.Spec.Running = &always
	} else {
		vm.Spec.Running, vm.Spec.RunStrategy = nil, &strategy
	}
}

func stoppedFor(m *v1alpha1.WANMigration, vm *kubevirtv1.VirtualMachine) bool {
	return vm.Annotations[stoppedForAnnotation] == string(m.UID)
}

// keptStrategy returns the annotation's, if it has one that makes sense.
func keptStrategy(vm *kubevirtv1.VirtualMachine) (kubevirtv1.VirtualMachineRunStrategy, bool) {
	strategy := kubevirtv1.VirtualMachineRunStrategy(vm.Annotations[strategyAnnotation])
	return strategy, slices.Contains(startingStrategies, strategy)
}

// intentOf returns the run strategy that the VM should have at the far site, and whether it should run.
func intentOf(m *v1alpha1.WANMigration, vm *kubevirtv1.VirtualMachine, vmi *kubevirtv1.VirtualMachineInstance) (strategy kubevirtv1.VirtualMachineRunStrategy, running bool) {
	strategy = strategyOf(vm)
	starting := strategy == kubevirtv1.RunStrategyAlways && !metav1.HasAnnotation(vm.ObjectMeta, stoppedForAnnotation)
	if kept, ok := keptStrategy(vm); ok && (starting || stoppedFor(m, vm)) {
		return kept, true
	}
	requested := slices.ContainsFunc(vm.Status.StateChangeRequests, func(r kubevirtv1.VirtualMachineStateChangeRequest) bool {
		return r.Action == kubevirtv1.StartRequest
	})
	switch {
	case !slices.Contains(startingStrategies, strategy):
	case strategy == kubevirtv1.RunStrategyAlways, requested, vmi != nil && !vmi.IsFinal() && vmi.DeletionTimestamp == nil,
		strategy == kubevirtv1.RunStrategyOnce && vmi == nil,
		strategy == kubevirtv1.RunStrategyRerunOnFailure && vmi != nil && vmi.Status.Phase == kubevirtv1.Failed:
		return strategy, true
	case strategy == kubevirtv1.RunStrategyManual:
		return strategy, false
	}
	// A new VM would start under the strategy with which this one has finished.
	return kubevirtv1.RunStrategyHalted, false
}

func (t *term) haltMachine(ctx context.Context, m *v1alpha1.WANMigration, vm *kubevirtv1.VirtualMachine, strategy kubevirtv1.VirtualMachineRunStrategy) error {
	// A stale view of a migration that has since been cancelled would stop the VM for good.
	if err := t.confirm(ctx, m); err != nil {
		return err
	}
	before := vm.DeepCopy()
	metav1.SetMetaDataAnnotation(&vm.ObjectMeta, stoppedForAnnotation, string(m.UID))
	metav1.SetMetaDataAnnotation(&vm.ObjectMeta, strategyAnnotation, string(strategy))
	setStrategy(vm, kubevirtv1.RunStrategyHalted)
	if err := kubeapi.Patch(ctx, t.live, before, vm); err != nil {
		return err
	}
	t.events.Eventf(m, vm, corev1.EventTypeNormal, "MachineStopped", "HandOver", "The VM %s was told to stop, to move to site %s.", vm.Name, m.Spec.Site)
	return nil
}

func (t *term) resumeMachine(ctx context.Context, m *v1alpha1.WANMigration, vm *kubevirtv1.VirtualMachine) error {
	// A stale view of a migration that has since switched would start a second guest.
	if err := t.confirm(ctx, m); err != nil {
		return err
	}
	before := vm.DeepCopy()
	delete(vm.Annotations, stoppedForAnnotation)
	if strategyOf(vm) == kubevirtv1.RunStrategyHalted {
		setStrategy(vm, kubevirtv1.RunStrategyAlways)
	}
	if kept, _ := keptStrategy(vm); kept == kubevirtv1.RunStrategyAlways {
		delete(vm.Annotations, strategyAnnotation)
	}
	if err := kubeapi.Patch(ctx, t.live, before, vm); err != nil {
		return err
	}
	t.events.Eventf(m, vm, corev1.EventTypeNormal, "MachineRestarted", "HandOver", "The VM %s stays here, and was told to start again.", vm.Name)
	return nil
}

// strategyReconciler gives a VM that a migration has started its own run strategy back, at either site.
type strategyReconciler struct{ *term }

func watchStrategies(mgr manager.Manager, t *term) error {
	return builder.ControllerManagedBy(mgr).Named("strategy").WithOptions(workers(1)).
		For(&kubevirtv1.VirtualMachine{}).
		Watches(&kubevirtv1.VirtualMachineInstance{}, &handler.EnqueueRequestForObject{}).
		Complete(strategyReconciler{t})
}

func (r strategyReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	vm, err := find[kubevirtv1.VirtualMachine](ctx, r.cached, request.Namespace, request.Name)
	if vm == nil || !metav1.HasAnnotation(vm.ObjectMeta, strategyAnnotation) || metav1.HasAnnotation(vm.ObjectMeta, stoppedForAnnotation) {
		return conclude(0, err)
	}
	before := vm.DeepCopy()
	// Any other strategy is a later choice of the VM's owner.
	if kept, ok := keptStrategy(vm); ok && strategyOf(vm) == kubevirtv1.RunStrategyAlways {
		// The cache may still have the old instance as it was before the stop.
		vmi, err := find[kubevirtv1.VirtualMachineInstance](ctx, r.live, vm.Namespace, vm.Name)
		if vmi == nil || vmi.IsFinal() || vmi.DeletionTimestamp != nil {
			return conclude(0, err)
		}
		setStrategy(vm, kept)
	}
	delete(vm.Annotations, strategyAnnotation)
	return conclude(0, client.IgnoreNotFound(kubeapi.Patch(ctx, r.live, before, vm)))
}
