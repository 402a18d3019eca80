package controllers

import (
	"context"
	"errors"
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
// guard pod beforehand. A cordoned node with no guard has been let go, and nothing
// counts on its copies. There are two ways to be let go, never both at once:
//
//   - The guards of nodes with no last copy share a budget. While it is open it
//     allows one eviction, so the API server lets any one of them go, without delay.
//   - While it is closed, the controller deletes the guards of cordoned nodes that
//     have no last copy, one node after another.
//
// A node with a last copy gets a guard with a budget of its own, which allows none.

// reasonUnguarded remembers that a node was let go, after its guard is back: the
// drain may have finished.
const reasonUnguarded = "LastCopyUnguarded"

// drainReconciler decides for all nodes together, since letting one go gives
// others last copies.
type drainReconciler struct{ *term }

// write is one change that a decision calls for.
type write func(context.Context) error

func watchDrains(mgr manager.Manager, t *term) error {
	cluster := handler.EnqueueRequestsFromMapFunc(func(context.Context, client.Object) []reconcile.Request {
		return []reconcile.Request{{NamespacedName: client.ObjectKey{Name: "cluster"}}}
	})
	cordon := predicate.Funcs{UpdateFunc: func(e event.UpdateEvent) bool {
		before, _ := e.ObjectOld.(*corev1.Node)
		after, _ := e.ObjectNew.(*corev1.Node)
		return before.Spec.Unschedulable != after.Spec.Unschedulable
	}}
	own := predicate.NewPredicateFuncs(func(pod client.Object) bool { return pod.GetNamespace() == t.Namespace })
	return builder.ControllerManagedBy(mgr).Named("drain").WithOptions(workers(1)).
		Watches(&corev1.Node{}, cluster, builder.WithPredicates(cordon)).
		Watches(&corev1.Pod{}, cluster, builder.WithPredicates(own)).
		Watches(&policyv1.PodDisruptionBudget{}, cluster).
		Watches(&v1alpha1.StorageNode{}, cluster).
		Watches(&v1alpha1.ReplicatedVolume{}, cluster).
		Complete(drainReconciler{t})
}

// Reconcile asks the cache whether there is anything to do, and the server what:
// letting a node go cannot be undone.
func (r drainReconciler) Reconcile(ctx context.Context, _ reconcile.Request) (reconcile.Result, error) {
	var sequences [][]write
	var recheck time.Duration
	for _, reader := range []client.Reader{r.cached, r.live} {
		s, err := observeDrains(ctx, reader, r.Namespace)
		if err != nil {
			return conclude(0, err)
		}
		if sequences, recheck = r.decide(s, time.Now()); len(sequences) == 0 {
			break
		}
	}
	var failures []error
	for _, sequence := range sequences {
		for _, write := range sequence {
			if err := write(ctx); err != nil {
				failures = append(failures, err)
				break
			}
		}
	}
	return conclude(recheck, errors.Join(failures...))
}

// decide returns sequences of writes. One that fails does not stop the others.
func (r drainReconciler) decide(s drains, now time.Time) (sequences [][]write, recheck time.Duration) {
	add := func(writes ...write) {
		if len(writes) > 0 {
			sequences = append(sequences, writes)
		}
	}
	closing, sharing := false, 0
	for _, d := range s.nodes {
		d.last = s.lastCopies(d)
		sharing += d.guards.sharing()
		switch {
		case r.Image == "" || d.node == nil || d.storage == nil:
			add(append(r.dismiss(d.guards), r.report(s, d)...)...)
		case d.mayGo() && (d.guards.empty() || s.evictable(d)):
			add(r.report(s, d)...)
		case d.mayGo():
			closing = true
			// The guard goes before reasonUnguarded does, and below it comes after.
			add(append(r.dismiss(d.guards), r.report(s, d)...)...)
			s.letGo(d)
		default:
			writes, joins, pause := r.guard(d, now)
			// One more pod under the open budget would be one more eviction.
			closing = closing || joins || (len(d.last) > 0 && d.guards.sharing() > 0)
			recheck = sooner(recheck, pause)
			add(append(r.report(s, d), writes...)...)
		}
	}
	budget := r.setSharedBudget(s.shared, closing, sharing)
	if closing && len(budget) > 0 {
		// Until it is closed an eviction can slip in, so all else is decided afresh.
		return [][]write{budget}, 0
	}
	add(budget...)
	return sequences, recheck
}

func (s drains) condition(d *drain) metav1.Condition {
	var names []string
	for _, v := range d.last {
		names = append(names, v.Namespace+"/"+v.Name)
	}
	switch {
	case d.mayGo():
		return plan.Condition(v1alpha1.ConditionDrainable, true, "NoLastCopy", "Every volume can do without the node.")
	case s.view[d.name].LetGo:
		return plan.Condition(v1alpha1.ConditionDrainable, false, reasonUnguarded,
			"Keep the node running, even if a drain has finished. It holds the last copy of volumes: %s.", some(names))
	}
	return plan.Condition(v1alpha1.ConditionDrainable, false, "LastCopy", "A drain waits while these volumes' last copies are copied to other nodes: %s. "+
		"If it does not end, see their Placed and Degraded conditions.", some(names))
}

// report keeps the Drainable condition, which is also how placement learns of a cordon.
func (r drainReconciler) report(s drains, d *drain) []write {
	if d.storage == nil {
		return nil
	}
	after := d.storage.DeepCopy()
	var changed bool
	if d.cordoned() {
		condition := s.condition(d)
		condition.ObservedGeneration = after.Generation
		changed = meta.SetStatusCondition(&after.Status.Conditions, condition)
	} else {
		changed = meta.RemoveStatusCondition(&after.Status.Conditions, v1alpha1.ConditionDrainable)
	}
	if !changed {
		return nil
	}
	return []write{func(ctx context.Context) error {
		if err := kubeapi.PatchStatus(ctx, r.live, d.storage, after); err != nil {
			return err
		}
		if d.cordoned() {
			// The Events go to the Node, which is what the person draining describes.
			r.announceConditions(d.node, d.storage.Status.Conditions, after.Status.Conditions)
		}
		return nil
	}}
}
