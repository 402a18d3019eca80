package controllers

import (
	"context"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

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
	s, err := observeDrains(c.t.Context(), c, apitest.SystemNamespace)
	c.must(err)
	return s.nodes[slices.IndexFunc(s.nodes, func(d *drain) bool { return d.name == node })].guards
}

// awaitGuard plays the kubelet until the node's only guard runs and has this in its name.
func (c *cluster) awaitGuard(node, part string) (guard *corev1.Pod) {
	c.t.Helper()
	apitest.Eventually(c.t, "a guard on "+node+" named "+part, func() bool {
		pods := c.guards(node).pods
		for _, guard = range pods {
			guard.Status.Phase, guard.Status.Conditions = corev1.PodRunning, []corev1.PodCondition{{Type: corev1.PodReady, Status: corev1.ConditionTrue}}
			if c.Status().Update(c.t.Context(), guard) != nil {
				return false
			}
		}
		return len(pods) == 1 && strings.Contains(guard.Name, part) && guard.Spec.Containers[0].Image == c.image
	})
	return guard
}

// syncBudgets plays the disruption controller, and returns the evictions that the shared budget allows.
func (c *cluster) syncBudgets() (allowed int32) {
	c.t.Helper()
	apitest.Eventually(c.t, "the budgets to hold still", func() bool {
		var budgets policyv1.PodDisruptionBudgetList
		c.must(c.List(c.t.Context(), &budgets))
		return !slices.ContainsFunc(budgets.Items, func(budget policyv1.PodDisruptionBudget) bool {
			var pods corev1.PodList
			c.must(c.List(c.t.Context(), &pods, client.MatchingLabels(budget.Spec.Selector.MatchLabels)))
			healthy := int32(len(slices.DeleteFunc(pods.Items, func(pod corev1.Pod) bool { return pod.Status.Phase != corev1.PodRunning })))
			desired := budget.Spec.MinAvailable.IntVal
			budget.Status = policyv1.PodDisruptionBudgetStatus{
				ObservedGeneration: budget.Generation, CurrentHealthy: healthy, DesiredHealthy: desired, DisruptionsAllowed: max(0, healthy-desired),
			}
			if budget.Name == sharedBudget {
				allowed = budget.Status.DisruptionsAllowed
			}
			return c.Status().Update(c.t.Context(), &budget) != nil
		})
	})
	return allowed
}

func (c *cluster) awaitOpenBudget() {
	c.t.Helper()
	apitest.Eventually(c.t, "the shared budget to open", func() bool { return c.syncBudgets() == 1 })
}

func (c *cluster) cordon(name string, cordoned bool) {
	c.t.Helper()
	node := kubeNode(name)
	c.Edit(c.t, node, func() { node.Spec.Unschedulable = cordoned })
}

// held tries to evict a pod, and reports whether that was refused.
func (c *cluster) held(pod *corev1.Pod) bool {
	c.t.Helper()
	c.syncBudgets()
	err := c.SubResource("eviction").Create(c.t.Context(), pod, &policyv1.Eviction{})
	if !apierrors.IsTooManyRequests(err) {
		c.must(client.IgnoreNotFound(err))
	}
	return apierrors.IsTooManyRequests(err)
}

// awaitVerdict waits for the node's Drainable condition, and returns its message.
func (c *cluster) awaitVerdict(name, reason string) (message string) {
	c.t.Helper()
	node := storageNode(name)
	c.await(node, "have Drainable for the reason "+reason, func() bool {
		condition := meta.FindStatusCondition(node.Status.Conditions, v1alpha1.ConditionDrainable)
		if condition != nil {
			message = condition.Message
		}
		return condition != nil && condition.Reason == reason
	})
	return message
}

func (c *cluster) awaitUnguarded(node string) {
	c.t.Helper()
	apitest.Eventually(c.t, node+" to be let go", func() bool { return c.guards(node).empty() })
}

// guarded brings up a volume on a and b, and returns those nodes' guards once the budget is open.
func (c *cluster) guarded() (v *v1alpha1.ReplicatedVolume, a, b *corev1.Pod) {
	c.t.Helper()
	v = c.serving("a", "b")
	for name := range c.silence {
		c.awaitGuard(name, "guard-"+name)
	}
	c.awaitOpenBudget()
	return v, c.guards("a").pods[0], c.guards("b").pods[0]
}

func TestDrainsOneAfterTheOther(t *testing.T) {
	c, _ := newGuardedCluster(t, "a", "b", "c")
	v, first, _ := c.guarded()
	c.cordon("a", true)
	c.awaitVerdict("a", "NoLastCopy")
	if c.held(first) || metav1.GetControllerOf(first) == nil {
		t.Fatal("a drain with no last copy is held up, or needs --force")
	}

	second := c.awaitGuard("b", "last-copy-of-"+c.namespace+"-v")
	c.awaitLayout(v, "a b")
	c.awaitOpenBudget()
	c.cordon("b", true)
	c.awaitLayout(v, "a b c")
	if message := c.awaitVerdict("b", "LastCopy"); !c.held(second) || !strings.Contains(message, c.namespace+"/v") {
		t.Fatalf("the last copy is not held, or not named: %s", message)
	}
	c.swap(v, "a", "b", "c")
	c.awaitUnguarded("b")
	c.awaitLayout(v, "a -b c")

	c.cordon("a", false)
	c.awaitGuard("a", "guard-a")
	c.awaitGuard("c", "guard-c")
	c.awaitOpenBudget()
}

func TestDrainsAtOnceWithTheControllerDown(t *testing.T) {
	c, stop := newGuardedCluster(t, "a", "b")
	v, a, b := c.guarded()
	stop()
	c.cordon("a", true)
	c.cordon("b", true)
	if c.held(b) || !c.held(a) {
		t.Fatal("the budget did not let exactly one node go")
	}
	c.run()
	c.awaitVerdict("a", "LastCopy")
	c.awaitVerdict("b", "NoLastCopy")
	c.awaitReason(v, v1alpha1.ConditionPlaced, "LastCopyCordoned")
	if !c.held(a) {
		t.Fatal("both nodes were let go")
	}

	// The held node's copy drops out, so the volume has only the node that was let go.
	c.swap(v, "b")
	c.awaitVerdict("b", reasonUnguarded)
	c.awaitGuard("b", "last-copy-of")
	c.awaitUnguarded("a")
}

func TestDrainsAtOnceWithTheBudgetSpent(t *testing.T) {
	c, stop := newGuardedCluster(t, "a", "b", "c")
	_, _, b := c.guarded()
	stop()
	for _, name := range []string{"a", "b", "c"} {
		c.cordon(name, true)
	}
	if c.held(c.guards("c").pods[0]) || !c.held(b) {
		t.Fatal("the budget did not let exactly one node go")
	}
	c.run()
	c.awaitUnguarded("a")
	if c.awaitVerdict("b", "LastCopy"); !c.held(b) {
		t.Fatal("both copies were let go")
	}
}

func TestDegradedVolumeClosesTheBudget(t *testing.T) {
	c, _ := newGuardedCluster(t, "a", "b")
	v, a, _ := c.guarded()
	c.swap(v, "a")
	apitest.Eventually(t, "the last copy to be held", func() bool { return c.syncBudgets() == 0 })
	if !c.held(a) {
		t.Fatal("the last copy can be drained")
	}
	c.cordon("b", true)
	c.awaitUnguarded("b")
}

func TestGuardsFollowTheImage(t *testing.T) {
	c, stop := newGuardedCluster(t, "a")
	old := c.awaitGuard("a", "guard-a")
	stop()
	c.image = "godwit:2"
	stop = c.run()
	apitest.Eventually(t, "a second guard", func() bool { return len(c.guards("a").pods) == 2 })
	c.Reload(t, old)
	c.awaitGuard("a", "guard-a")
	c.awaitOpenBudget()
	stop()

	idle := c.direct().term
	idle.live = nil // any use of it panics
	_, err := drainReconciler{idle}.Reconcile(t.Context(), reconcile.Request{})
	c.must(err)

	c.image = ""
	c.run()
	c.awaitUnguarded("a")
	c.awaitGone(&policyv1.PodDisruptionBudget{ObjectMeta: metav1.ObjectMeta{Namespace: apitest.SystemNamespace, Name: sharedBudget}})
}
