package controllers

import (
	"cmp"
	"context"
	"maps"
	"slices"

	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// +kubebuilder:rbac:groups="",resources=nodes,verbs=list;watch

// drains is what there is to know about draining the nodes. Its objects are read-only.
type drains struct {
	nodes []*drain
	view  plan.Nodes
	// shared is the shared budget, or nil.
	shared *policyv1.PodDisruptionBudget
}

// drain is one node's part.
type drain struct {
	name string
	// Either may be nil.
	node    *corev1.Node
	storage *v1alpha1.StorageNode
	guards  guardSet
	// volumes have a copy on the node, and last have a last copy there.
	volumes, last []*v1alpha1.ReplicatedVolume
}

func (d *drain) cordoned() bool {
	return d.storage != nil && d.node != nil && d.node.Spec.Unschedulable
}

func (d *drain) mayGo() bool { return d.cordoned() && len(d.last) == 0 }

func observeDrains(ctx context.Context, reader client.Reader, namespace string) (drains, error) {
	var budgets policyv1.PodDisruptionBudgetList
	var pods corev1.PodList
	var nodes corev1.NodeList
	var storage v1alpha1.StorageNodeList
	var volumes v1alpha1.ReplicatedVolumeList
	// A drain cordons, then marks the budget, then deletes the pod, and the mark
	// outlasts the pod. So in this order an eviction is seen, with its cordon. And
	// a guard that is seen on an uncordoned node will be listed by any drain.
	for _, list := range []client.ObjectList{&budgets, &pods} {
		if err := reader.List(ctx, list, client.InNamespace(namespace), client.UnsafeDisableDeepCopy); err != nil {
			return drains{}, err
		}
	}
	for _, list := range []client.ObjectList{&nodes, &storage, &volumes} {
		if err := reader.List(ctx, list, client.UnsafeDisableDeepCopy); err != nil {
			return drains{}, err
		}
	}

	s, byName := drains{view: plan.Nodes{}}, map[string]*drain{}
	on := func(name string) *drain {
		if byName[name] == nil {
			byName[name] = &drain{name: name}
		}
		return byName[name]
	}
	for i, budget := range budgets.Items {
		if budget.Name == sharedBudget {
			s.shared = &budgets.Items[i]
		} else if node := budget.Annotations[guardAnnotation]; node != "" {
			on(node).guards.budgets = append(on(node).guards.budgets, &budgets.Items[i])
		}
	}
	for i := range pods.Items {
		if node := pods.Items[i].Annotations[guardAnnotation]; node != "" {
			on(node).guards.pods = append(on(node).guards.pods, &pods.Items[i])
		}
	}
	for i := range nodes.Items {
		on(nodes.Items[i].Name).node = &nodes.Items[i]
	}
	for i := range volumes.Items {
		for _, r := range volumes.Items[i].Status.Replicas {
			on(r.Node).volumes = append(on(r.Node).volumes, &volumes.Items[i])
		}
	}
	for i := range storage.Items {
		d := on(storage.Items[i].Name)
		d.storage, s.view[d.name] = &storage.Items[i], viewOf(&storage.Items[i])
		verdict := meta.FindStatusCondition(d.storage.Status.Conditions, v1alpha1.ConditionDrainable)
		if d.cordoned() && (!slices.ContainsFunc(d.guards.pods, s.stands) || (verdict != nil && verdict.Reason == reasonUnguarded)) {
			s.letGo(d)
		}
	}
	s.nodes = slices.SortedFunc(maps.Values(byName), func(a, b *drain) int { return cmp.Compare(a.name, b.name) })
	return s, nil
}

// stands reports whether a guard is in a drain's way. Eviction ignores the budget
// of a pod that is not running.
func (s drains) stands(pod *corev1.Pod) bool {
	if s.shared != nil {
		if _, evicted := s.shared.Status.DisruptedPods[pod.Name]; evicted {
			return false
		}
	}
	return pod.Status.Phase == corev1.PodRunning && pod.DeletionTimestamp == nil
}

// evictable reports whether the API server would let a node go by itself.
func (s drains) evictable(d *drain) bool {
	return len(d.guards.pods) == 1 && d.guards.sharing() == 1 && s.stands(d.guards.pods[0]) &&
		s.shared != nil && s.shared.Status.ObservedGeneration == s.shared.Generation && s.shared.Status.DisruptionsAllowed > 0
}

func (s drains) letGo(d *drain) {
	node := s.view[d.name]
	node.LetGo = true
	s.view[d.name] = node
}

// lastCopies returns the volumes with a last copy on a node, the oldest first.
func (s drains) lastCopies(d *drain) []*v1alpha1.ReplicatedVolume {
	last := slices.DeleteFunc(slices.Clone(d.volumes), func(v *v1alpha1.ReplicatedVolume) bool {
		return kubeapi.Released(v) || !plan.Volume{ReplicatedVolume: v, Nodes: s.view}.LastCopyOn(d.name)
	})
	slices.SortFunc(last, func(a, b *v1alpha1.ReplicatedVolume) int {
		return cmp.Or(a.CreationTimestamp.Compare(b.CreationTimestamp.Time), cmp.Compare(a.UID, b.UID))
	})
	return last
}
