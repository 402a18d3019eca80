package controllers

import (
	"context"
	"slices"

	corev1 "k8s.io/api/core/v1"
	kubevirtv1 "kubevirt.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// machineReconciler records which VMs use a volume, and where its primary should be.
type machineReconciler struct{ *term }

func watchMachines(mgr manager.Manager, t *term) error {
	return builder.ControllerManagedBy(mgr).Named("machine").WithOptions(workers(2)).
		For(&v1alpha1.ReplicatedVolume{}).
		Watches(&corev1.PersistentVolume{}, t.enqueueUsed()).
		Watches(&corev1.PersistentVolumeClaim{}, t.enqueueUsed()).
		Watches(&kubevirtv1.VirtualMachine{}, t.enqueueUsed()).
		Watches(&kubevirtv1.VirtualMachineInstance{}, t.enqueueUsed()).
		Complete(machineReconciler{t})
}

func (r machineReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	v, err := find[v1alpha1.ReplicatedVolume](ctx, r.cached, request.Namespace, request.Name)
	if v == nil || !kubeapi.Initialised(v) || kubeapi.Released(v) {
		return conclude(0, err)
	}
	names, instances, err := r.machinesOf(ctx, v)
	if err != nil || len(names)+len(v.Status.VirtualMachines) == 0 {
		// With no VM to come or go, a preferred primary is not this reconciler's to clear.
		return conclude(0, err)
	}
	before := v.DeepCopy()
	v.Status.VirtualMachines, v.Status.PreferredPrimary = names, ""
	if v.Spec.FollowVM != v1alpha1.FollowNone {
		v.Status.PreferredPrimary = commonNode(instances)
	}
	return conclude(0, client.IgnoreNotFound(kubeapi.PatchStatus(ctx, r.live, before, v)))
}

// machinesOf returns the sorted names of the VMs that use a volume, stopped ones
// included, and the instances that have not finished.
func (r machineReconciler) machinesOf(ctx context.Context, v *v1alpha1.ReplicatedVolume) (names []string, instances []kubevirtv1.VirtualMachineInstance, err error) {
	claims, err := r.claimsOf(ctx, v)
	if err != nil {
		return nil, nil, err
	}
	for _, claim := range claims {
		var machines kubevirtv1.VirtualMachineList
		if err := r.cached.List(ctx, &machines, client.InNamespace(v.Namespace), client.MatchingFields{byClaim: claim.Name}); err != nil {
			return nil, nil, err
		}
		for i := range machines.Items {
			names = append(names, machines.Items[i].Name)
		}
		using, err := r.instancesUsing(ctx, claim)
		if err != nil {
			return nil, nil, err
		}
		instances = append(instances, using...)
	}
	// An instance has its VM's name, and may have no VM.
	for i := range instances {
		names = append(names, instances[i].Name)
	}
	slices.Sort(names)
	return slices.Compact(names), instances, nil
}

// commonNode is the node on which all the running instances are, if there is one.
func commonNode(instances []kubevirtv1.VirtualMachineInstance) string {
	var nodes []string
	for i := range instances {
		vmi := &instances[i]
		if !vmi.IsRunning() {
			continue
		}
		node := vmi.Status.NodeName
		// KubeVirt can name the target as the node before the migration has completed.
		if m := vmi.Status.MigrationState; m != nil && !m.Completed && !m.Failed && m.SourceNode != "" {
			node = m.SourceNode
		}
		nodes = append(nodes, node)
	}
	if nodes = slices.Compact(nodes); len(nodes) != 1 {
		return ""
	}
	return nodes[0]
}
