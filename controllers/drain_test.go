package controllers

import (
	"context"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi/apitest"
)

func kubeNode(name string) *corev1.Node {
	return &corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: name}}
}

// newGuardedCluster has a Node for each storage node, and a controller with an image.
func newGuardedCluster(t *testing.T, nodes ...string) (c *cluster, stop func()) {
	c = newCluster(t, nodes...)
	c.image = "godwit:1"
	for _, name := range nodes {
		c.must(c.Create(t.Context(), kubeNode(name)))
	}
	t.Cleanup(func() {
		c.must(c.DeleteAllOf(context.Background(), &corev1.Node{}))
		for _, kind := range []client.Object{&corev1.Pod{}, &policyv1.PodDisruptionBudget{}} {
			c.must(c.DeleteAllOf(context.Background(), kind, client.InNamespace(apitest.SystemNamespace)))
		}
	})
	return c, c.run()
}

func (c *cluster) guards(node string) guardSet {
	c.t.Helper()
	guards, err := c.direct().guardsOn(c.t.Context(), node)
	c.must(err)
	return guards
}

// awaitGuard plays the kubelet and the disruption controller until the node's
// only guard runs and has this in its name.
func (c *cluster) awaitGuard(node, part string) (guard *corev1.Pod) {
	c.t.Helper()
	apitest.Eventually(c.t, "a guard on "+node+" named "+part, func() bool {
		guards := c.guards(node)
		for i := range guards.pods {
			guard = &guards.pods[i]
			if guard.Status.Phase != corev1.PodRunning {
				guard.Status.Phase = corev1.PodRunning
				if c.Status().Update(c.t.Context(), guard) != nil {
					return false
				}
			}
		}
		return len(guards.pods) == 1 && len(guards.budgets) == 1 && strings.Contains(guard.Name, part) && guard.Spec.Containers[0].Image == c.image
	})
	budget := &c.guards(node).budgets[0]
	c.EditStatus(c.t, budget, func() {
		budget.Status = policyv1.PodDisruptionBudgetStatus{ObservedGeneration: budget.Generation, DesiredHealthy: 1, ExpectedPods: 1}
	})
	return guard
}

func (c *cluster) cordon(name string, cordoned bool) {
	c.t.Helper()
	node := kubeNode(name)
	c.Edit(c.t, node, func() { node.Spec.Unschedulable = cordoned })
}

// held reports whether the eviction API refuses the pod, as opposed to finding it gone.
func (c *cluster) held(pod *corev1.Pod) bool {
	c.t.Helper()
	err := c.SubResource("eviction").Create(c.t.Context(), pod, &policyv1.Eviction{})
	if !apierrors.IsTooManyRequests(err) && !apierrors.IsNotFound(err) {
		c.t.Fatalf("evicting %s gave %v", pod.Name, err)
	}
	return apierrors.IsTooManyRequests(err)
}

// verdict waits for the node's Drainable condition.
func (c *cluster) verdict(name string) (condition *metav1.Condition) {
	c.t.Helper()
	node := storageNode(name)
	c.await(node, "be judged", func() bool {
		condition = meta.FindStatusCondition(node.Status.Conditions, v1alpha1.ConditionDrainable)
		return condition != nil
	})
	return condition
}

func (c *cluster) awaitUnguarded(node string) {
	c.t.Helper()
	apitest.Eventually(c.t, node+" to be let go", func() bool { return c.guards(node).empty() })
}

func TestDrainsOneAfterTheOther(t *testing.T) {
	c, _ := newGuardedCluster(t, "a", "b", "c")
	v := c.serving("a", "b")
	first := c.awaitGuard("a", "guard-a")
	if !c.held(first) || metav1.GetControllerOf(first) == nil {
		t.Fatal("the guard can be evicted, or needs --force")
	}
	c.cordon("a", true)
	c.awaitUnguarded("a")
	if c.awaitLayout(v, "a b"); c.held(first) {
		t.Fatal("a drain is held up with no last copy")
	}

	second := c.awaitGuard("b", "last-copy-of-"+c.namespace+"-v")
	c.cordon("b", true)
	c.awaitLayout(v, "a b c")
	if verdict := c.verdict("b"); !c.held(second) || !strings.Contains(verdict.Message, c.namespace+"/v") {
		t.Fatalf("the last copy is not held, or not named: %s", verdict.Message)
	}
	c.swap(v, "a", "b", "c")
	c.awaitUnguarded("b")
	c.awaitLayout(v, "a -b c")

	c.cordon("a", false)
	c.awaitGuard("a", "guard-a")
	c.awaitGuard("c", "guard-c")
}

func TestDrainsAtOnce(t *testing.T) {
	c, stop := newGuardedCluster(t, "a", "b")
	v := c.serving("a", "b")
	guards := map[string]*corev1.Pod{"a": c.awaitGuard("a", "guard-a"), "b": c.awaitGuard("b", "guard-b")}
	stop()
	c.cordon("a", true)
	c.cordon("b", true)
	c.run()
	gone, held := "a", "b"
	if c.verdict("a").Status == metav1.ConditionFalse {
		gone, held = held, gone
	}
	c.awaitUnguarded(gone)
	c.awaitReason(v, v1alpha1.ConditionPlaced, "LastCopyCordoned")
	if c.verdict(held).Reason != "LastCopy" || !c.held(guards[held]) {
		t.Fatal("both nodes were let go")
	}

	// The held node's copy fails, so the volume has only the node that was let go.
	c.swap(v, gone)
	apitest.Eventually(t, "a warning", func() bool { return c.verdict(gone).Reason == reasonLateLastCopy })
	c.awaitGuard(gone, "godwit-")
}

func TestGuardsFollowTheImage(t *testing.T) {
	c, stop := newGuardedCluster(t, "a")
	old := c.awaitGuard("a", "guard-a")
	stop()
	c.image = "godwit:2"
	stop = c.run()
	apitest.Eventually(t, "a second guard", func() bool { return len(c.guards("a").pods) == 2 })
	if !c.held(old) {
		t.Fatal("the old guard went before the new one ran")
	}
	c.awaitGuard("a", "guard-a")
	stop()

	idle := c.direct().term
	idle.live = nil // any use of it panics
	_, err := drainReconciler{idle}.decide(t.Context(), "a")
	c.must(err)

	c.image = ""
	c.run()
	c.awaitUnguarded("a")
}
