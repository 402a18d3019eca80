package e2e

import (
	"testing"
	"time"

	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/test/e2e/internal/lab"
)

// testTakeover cuts off a node that has writers of single-node claims, a primary, and a copy of each volume.
func testTakeover(t *testing.T, l *lab.Lab) {
	block, files := l.NewVolume("block", singleBlock, "node-1", "node-2"), l.NewVolume("ext4", ext4, "node-1", "node-2")
	lost := block.Status.Primary
	old := []*lab.Pod{l.StartWriter(block, lost), l.StartWriter(files, lost)}
	for _, pod := range old {
		l.Verify(pod.Writer)
	}

	heal := l.Cut(lost)
	// Nobody replaces a pod before its node is seen to be gone.
	l.AwaitStorageNode(lost, false)
	replaced := time.Now()
	var successors []*lab.Pod
	for _, pod := range old {
		l.ForceDelete(pod)
		successors = append(successors, l.StartWriter(pod.Volume, "node-3"))
	}
	for _, pod := range successors {
		l.Writing(pod.Writer)
	}
	t.Logf("both workloads write again %v after their pods were replaced", since(replaced))

	// The kubelet would end the old writers, and leave the fence untested.
	resume := l.HangKubelet(lost)
	heal()
	for i, pod := range old {
		l.Succeeds(successors[i].Writer, l.Fenced(pod.Writer))
	}
	resume()
	for _, pod := range successors {
		l.Await(pod.Volume, sandbox.Healthy)
		l.Verify(pod.Writer)
	}
	l.Eventually(l.RolledOut)
}

// testForceDelete replaces a ReadWriteMany pod that runs on, beside a healthy agent.
func testForceDelete(t *testing.T, l *lab.Lab) {
	volume := l.NewVolume("shared", sharedBlock, "node-1", "node-2")
	node := volume.Status.Primary
	old := l.StartWriter(volume, node)
	l.Verify(old.Writer)

	l.HangKubelet(node)
	replaced := time.Now()
	l.ForceDelete(old)
	successor := l.StartWriter(volume, "node-3")
	l.Writing(successor.Writer)
	t.Logf("the replacement writes after %v", since(replaced))
	// Had the old writer completed a write since the new one started, that one would not have found it.
	l.Succeeds(successor.Writer, l.Fenced(old.Writer))
}
