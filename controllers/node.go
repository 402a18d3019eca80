package controllers

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	coordinationv1 "k8s.io/api/coordination/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// nodeReconciler keeps a StorageNode's conditions, and the sum of what it has promised.
type nodeReconciler struct{ *term }

func watchNodes(mgr manager.Manager, t *term) error {
	holder := func(_ context.Context, lease client.Object) []reconcile.Request {
		if node, ok := kubeapi.LeaseNode(lease.GetName()); ok {
			return []reconcile.Request{{NamespacedName: client.ObjectKey{Name: node}}}
		}
		return nil
	}
	// Before the manager has started, this waits for nothing.
	if err := addHolderIndexes(context.Background(), mgr.GetFieldIndexer()); err != nil {
		return err
	}
	return builder.ControllerManagedBy(mgr).Named("node").WithOptions(workers(2)).
		For(&v1alpha1.StorageNode{}).
		Watches(&coordinationv1.Lease{}, handler.EnqueueRequestsFromMapFunc(holder)).
		Complete(nodeReconciler{t})
}

func (r nodeReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	// The lease is heard first: an agent whose StorageNode was deleted is not away.
	alive, err := r.alive(ctx, r.cached, request.Name)
	if err != nil {
		return conclude(0, err)
	}
	var node v1alpha1.StorageNode
	if err := r.cached.Get(ctx, request.NamespacedName, &node); err != nil {
		return conclude(0, client.IgnoreNotFound(err))
	}
	untilExpiry := kubeapi.LeaseDuration - r.heard.silence(node.Name, time.Now())
	if !alive && untilExpiry <= 0 && kubeapi.NodeReady(&node) {
		// A broken watch must not pass for a dead agent.
		if alive, err = r.alive(ctx, r.live, node.Name); err != nil {
			return conclude(0, err)
		}
	}

	before := node.DeepCopy()
	switch {
	case alive:
		setConditions(&node, &node.Status.Conditions, plan.Condition(v1alpha1.ConditionReady, true, "AgentAlive", "The agent renews its lease."))
	case untilExpiry <= 0:
		setConditions(&node, &node.Status.Conditions, plan.Condition(v1alpha1.ConditionReady, false, "AgentSilent",
			"The agent does not renew its lease. Check that it runs and can reach the API server."))
	default:
		// The term is too young to tell, so the previous verdict stands.
	}
	if err := r.describePool(ctx, &node); err != nil {
		return conclude(0, err)
	}
	if node.Spec.Evacuate {
		progress, err := r.evacuation(ctx, node.Name)
		if err != nil {
			return conclude(0, err)
		}
		setConditions(&node, &node.Status.Conditions, progress)
	} else {
		meta.RemoveStatusCondition(&node.Status.Conditions, v1alpha1.ConditionEvacuated)
	}
	if err := r.storeConditions(ctx, before, &node, before.Status.Conditions, node.Status.Conditions); err != nil {
		return conclude(0, client.IgnoreNotFound(err))
	}
	return conclude(sooner(untilExpiry, kubeapi.LeaseRenewal), nil)
}

func (r nodeReconciler) alive(ctx context.Context, reader client.Reader, node string) (bool, error) {
	var lease coordinationv1.Lease
	err := reader.Get(ctx, client.ObjectKey{Namespace: r.Namespace, Name: kubeapi.LeaseName(node)}, &lease)
	if err != nil || lease.Spec.RenewTime == nil {
		return false, client.IgnoreNotFound(err)
	}
	return r.heard.observe(node, lease.Spec.RenewTime.Time, time.Now()), nil
}

func (r nodeReconciler) evacuation(ctx context.Context, node string) (metav1.Condition, error) {
	var volumes v1alpha1.ReplicatedVolumeList
	var retained v1alpha1.RetainedVolumeList
	var tombstones v1alpha1.VolumeTombstoneList
	for _, list := range []client.ObjectList{&volumes, &retained, &tombstones} {
		if err := r.cached.List(ctx, list, client.UnsafeDisableDeepCopy); err != nil {
			return metav1.Condition{}, err
		}
	}
	var moving, stuck, freeing []string
	for i := range volumes.Items {
		if v := &volumes.Items[i]; !kubeapi.Released(v) && kubeapi.ReplicaOn(&v.Status, node) != nil {
			moving = append(moving, v.Namespace+"/"+v.Name)
		}
	}
	for _, v := range retained.Items {
		if slices.Contains(plan.Holders(v.Spec.Replicas), node) {
			stuck = append(stuck, v.Name)
		}
	}
	for i := range tombstones.Items {
		if tombstone := &tombstones.Items[i]; slices.Contains(awaited(tombstone), node) {
			freeing = append(freeing, tombstone.Spec.VolumeID)
		}
	}
	storing, err := r.repositoriesOn(ctx, node)
	if err != nil {
		return metav1.Condition{}, err
	}
	switch {
	case len(moving) > 0:
		return plan.Condition(v1alpha1.ConditionEvacuated, false, "Evacuating", "Volumes left to move: %s.", some(moving)), nil
	case len(stuck) > 0:
		return plan.Condition(v1alpha1.ConditionEvacuated, false, "HoldsRetainedVolumes",
			"Retained volumes do not move. Adopt or free them: %s.", some(stuck)), nil
	case len(freeing) > 0:
		return plan.Condition(v1alpha1.ConditionEvacuated, false, "Evacuating", "No volume needs the node. Old copies left to free: %s.", some(freeing)), nil
	case len(storing) > 0:
		return plan.Condition(v1alpha1.ConditionEvacuated, false, "Evacuating", "Checkpoint repositories left to move: %s.", some(storing)), nil
	}
	return plan.Condition(v1alpha1.ConditionEvacuated, true, "Evacuated", "The node holds no copy."), nil
}

// some counts the names and shows the first few.
func some(names []string) string {
	const shown = 3
	slices.Sort(names)
	if len(names) > shown {
		return fmt.Sprintf("%d (%s, ...)", len(names), strings.Join(names[:shown], ", "))
	}
	return fmt.Sprintf("%d (%s)", len(names), strings.Join(names, ", "))
}
