package e2e

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/test/e2e/internal/lab"
)

func testDrain(_ *testing.T, l *lab.Lab) {
	const node = "node-2"
	drain := func(t *testing.T, l *lab.Lab, timeout string) *exec.Cmd {
		t.Cleanup(func() { l.Kubectl("uncordon", node) })
		return l.Command("kubectl", "drain", node, "--ignore-daemonsets", "--delete-emptydir-data", "--timeout", timeout)
	}

	l.Run("NotHeldUp", func(t *testing.T, l *lab.Lab) {
		pod := l.StartWriter(l.NewVolume("two-copies", sharedBlock, "node-1", node), "node-1")
		l.Writing(pod.Writer)
		awaitGuard(t, l, "godwit-guard-"+node)
		start := time.Now()
		if output, err := drain(t, l, "45s").CombinedOutput(); err != nil {
			t.Fatalf("the drain failed: %v\n%s", err, output)
		}
		t.Logf("drained in %v", since(start))
		if !sandbox.Placed(l.Current(pod.Volume), node) {
			t.Error("the drain moved a copy that is not the last")
		}
		l.Verify(pod.Writer)
	})

	l.Run("HeldUpByLastCopy", func(t *testing.T, l *lab.Lab) {
		volume := l.NewVolume("one-copy", sharedBlock, node)
		pod := l.StartWriter(volume, "node-1")
		l.Writing(pod.Writer)
		awaitGuard(t, l, volume.Name)

		// With nowhere to move the copy, the drain must not finish.
		allowMove := l.PlaceOnlyOn(node)
		output, err := drain(t, l, "7s").CombinedOutput()
		if err == nil || !strings.Contains(string(output), "disruption budget") {
			t.Fatalf("no disruption budget held up the drain: %v\n%s", err, output)
		}
		if !strings.Contains(string(output), volume.Name) {
			t.Errorf("the drain does not name the volume %s:\n%s", volume.Name, output)
		}

		allowMove()
		start := time.Now()
		if output, err := drain(t, l, "2m").CombinedOutput(); err != nil {
			t.Fatalf("the drain failed: %v\n%s", err, output)
		}
		t.Logf("drained in %v once another node could take the copy", since(start))
		if moved := l.Current(volume); !sandbox.InSync(moved, "node-1") && !sandbox.InSync(moved, "node-3") {
			t.Fatalf("the drain finished with the last copy still there: %+v", moved.Status)
		}
		l.Await(volume, func(v *lab.Volume) bool { return sandbox.Healthy(v) && !sandbox.Placed(v, node) })
		l.Verify(pod.Writer)
	})
	l.Eventually(l.RolledOut)
}

// awaitGuard waits for the pod by which the controller can hold up a drain.
func awaitGuard(t *testing.T, l *lab.Lab, name string) {
	l.Eventually(func() error {
		var pods corev1.PodList
		l.Must(l.List(t.Context(), &pods, client.InNamespace(lab.Namespace)))
		runs := slices.ContainsFunc(pods.Items, func(pod corev1.Pod) bool { return strings.Contains(pod.Name, name) && lab.Ready(pod) })
		return lab.Unless(runs, "no pod is named after %s", name)
	})
}
