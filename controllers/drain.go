package controllers

import (
	"cmp"
	"context"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// A drain cordons a node and at once lists its pods, so every storage node has a
// guard pod beforehand that cannot be evicted. The controller lets a cordoned
// node go by deleting its guard, and first records that in the Drainable
// condition, so that no later decision counts on the node's copies.

// +kubebuilder:rbac:groups="",resources=nodes,verbs=get;list;watch

// reasonLateLastCopy keeps the memory that a node was let go: its drain may have finished.
const reasonLateLastCopy = "BecameLastCopy"

// drainReconciler decides whether a cordoned node may be drained.
type drainReconciler struct{ *term }

func watchDrains(mgr manager.Manager, t *term) error {
	r := drainReconciler{t}
	cordon := predicate.Funcs{UpdateFunc: func(e event.UpdateEvent) bool {
		before, _ := e.ObjectOld.(*corev1.Node)
		after, _ := e.ObjectNew.(*corev1.Node)
		return before.Spec.Unschedulable != after.Spec.Unschedulable
	}}
	concerned := handler.EnqueueRequestsFromMapFunc(r.nodesConcerned)
	// One worker: two would let each of two nodes go, counting on the other.
	return builder.ControllerManagedBy(mgr).Named("drain").WithOptions(workers(1)).
		For(&corev1.Node{}, builder.WithPredicates(cordon)).
		Watches(&v1alpha1.StorageNode{}, concerned, builder.WithPredicates(predicate.Funcs{UpdateFunc: changesDecisions})).
		Watches(&v1alpha1.ReplicatedVolume{}, concerned).
		Watches(&corev1.Pod{}, concerned).
		Watches(&policyv1.PodDisruptionBudget{}, concerned).
		Complete(r)
}

func (r drainReconciler) nodesConcerned(ctx context.Context, object client.Object) (requests []reconcile.Request) {
	var names []string
	switch o := object.(type) {
	case *v1alpha1.ReplicatedVolume:
		names = holders(o.Status.Replicas)
	case *v1alpha1.StorageNode:
		// A node's health decides whether the others hold last copies.
		nodes, _ := viewNodes(ctx, r.cached)
		for name := range nodes {
			names = append(names, name)
		}
		names = append(names, o.Name)
	default:
		if node := r.guardedBy(o); node != "" {
			names = []string{node}
		}
	}
	for _, name := range names {
		requests = append(requests, reconcile.Request{NamespacedName: client.ObjectKey{Name: name}})
	}
	return requests
}

func (r drainReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	return conclude(r.decide(ctx, request.Name))
}

func (r drainReconciler) decide(ctx context.Context, name string) (recheck time.Duration, err error) {
	guards, err := r.guardsOn(ctx, name)
	if err != nil {
		return 0, err
	}
	d, err := observeDrain(ctx, r.cached, name)
	if err != nil {
		return 0, err
	}
	if d.mayGo() && (!guards.empty() || !meta.IsStatusConditionTrue(d.storage.Status.Conditions, v1alpha1.ConditionDrainable)) {
		// Letting go cannot be undone, and the cache may not show the node that went just before.
		if d, err = observeDrain(ctx, r.live, name); err != nil {
			return 0, err
		}
	}
	if err := r.report(ctx, d); err != nil {
		return 0, err
	}
	if r.Image == "" || d.node == nil || d.storage == nil || d.mayGo() {
		return 0, r.dismiss(ctx, guards)
	}
	return r.guard(ctx, d, guards)
}

// drain is what there is to know about draining one node.
type drain struct {
	// Either may be nil.
	node    *corev1.Node
	storage *v1alpha1.StorageNode
	// last holds the volumes with a last copy on the node, the oldest first. It is read-only.
	last []*v1alpha1.ReplicatedVolume
}

func (d drain) cordoned() bool { return d.storage != nil && d.node != nil && d.node.Spec.Unschedulable }

func (d drain) mayGo() bool { return d.cordoned() && len(d.last) == 0 }

func observeDrain(ctx context.Context, reader client.Reader, name string) (d drain, err error) {
	if d.storage, err = find[v1alpha1.StorageNode](ctx, reader, "", name); d.storage == nil {
		return d, err
	}
	if d.node, err = find[corev1.Node](ctx, reader, "", name); d.node == nil {
		return d, err
	}
	nodes, err := viewNodes(ctx, reader)
	if err != nil {
		return d, err
	}
	var volumes v1alpha1.ReplicatedVolumeList
	if err := reader.List(ctx, &volumes, client.UnsafeDisableDeepCopy); err != nil {
		return d, err
	}
	for i := range volumes.Items {
		if v := &volumes.Items[i]; !kubeapi.Released(v) && (plan.Volume{ReplicatedVolume: v, Nodes: nodes}).LastCopyOn(name) {
			d.last = append(d.last, v)
		}
	}
	slices.SortFunc(d.last, func(a, b *v1alpha1.ReplicatedVolume) int {
		return cmp.Or(a.CreationTimestamp.Compare(b.CreationTimestamp.Time), cmp.Compare(a.UID, b.UID))
	})
	return d, nil
}

func (d drain) condition() metav1.Condition {
	if d.mayGo() {
		return plan.Condition(v1alpha1.ConditionDrainable, true, "NoLastCopy", "Every volume can do without the node.")
	}
	var names []string
	for _, v := range d.last {
		names = append(names, v.Namespace+"/"+v.Name)
	}
	if viewOf(d.storage).LetGo {
		return plan.Condition(v1alpha1.ConditionDrainable, false, reasonLateLastCopy,
			"Keep the node running. Since it was found drainable, it has come to hold the last copy of volumes: %s.", some(names))
	}
	return plan.Condition(v1alpha1.ConditionDrainable, false, "LastCopy", "A drain waits while these volumes' last copies are copied to other nodes: %s. "+
		"If it does not end, see their Placed and Degraded conditions.", some(names))
}

func (r drainReconciler) report(ctx context.Context, d drain) error {
	if d.storage == nil {
		return nil
	}
	before := d.storage.DeepCopy()
	if d.cordoned() {
		setConditions(d.storage, &d.storage.Status.Conditions, d.condition())
	} else {
		meta.RemoveStatusCondition(&d.storage.Status.Conditions, v1alpha1.ConditionDrainable)
	}
	if err := kubeapi.PatchStatus(ctx, r.live, before, d.storage); err != nil {
		return err
	}
	if d.cordoned() {
		// The Events go to the Node, which is what the person draining describes.
		r.announceConditions(d.node, before.Status.Conditions, d.storage.Status.Conditions)
	}
	return nil
}
