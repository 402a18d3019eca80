package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/testenv"
	"github.com/godwit-storage/godwit/test/e2e/internal/lab"
)

// testUnderLoad keeps the same pods writing through everything that may happen to Godwit's own.
func testUnderLoad(t *testing.T, l *lab.Lab) {
	const node = "node-1"
	claims := map[string]v1alpha1.Claim{"block": sharedBlock, "ext4": ext4}
	if kinds, _ := os.ReadFile("/proc/filesystems"); slices.Contains(strings.Fields(string(kinds)), "xfs") {
		claims["xfs"] = xfs
	} else {
		t.Log("xfs is left out, because this kernel has not loaded it")
	}
	var pods []*lab.Pod
	for name, claim := range claims {
		pods = append(pods, l.StartWriter(l.NewVolume(name, claim, node, "node-2"), node))
	}
	devices := map[*lab.Pod]string{}
	for _, pod := range pods {
		devices[pod] = l.Writing(pod.Writer).Device
	}
	survive := func(name string, event func(*testing.T, *lab.Lab)) {
		l.Run(name, func(t *testing.T, l *lab.Lab) {
			event(t, l)
			var longest time.Duration
			for _, pod := range pods {
				l.Await(pod.Volume, sandbox.Healthy)
				status := l.Verify(pod.Writer)
				if status.Device != devices[pod] {
					t.Errorf("the device of %s was %s, and is %s", pod.Name, devices[pod], status.Device)
				}
				longest = max(longest, status.LongestWait)
			}
			t.Logf("the longest wait for a write so far is %v", longest.Round(time.Millisecond))
		})
	}

	survive("AgentDeleted", func(_ *testing.T, l *lab.Lab) { l.DeletePod(lab.Agent, node) })
	survive("KeeperDeleted", func(_ *testing.T, l *lab.Lab) { l.DeletePod(lab.Keeper, node) })
	// From here on, the devices depend on what the new keeper was given.
	survive("AgentKilled", func(_ *testing.T, l *lab.Lab) { l.KillContainer(lab.Agent, node) })
	survive("Upgrade", func(t *testing.T, l *lab.Lab) { upgrade(t, l, pods) })
	survive("Growth", func(t *testing.T, l *lab.Lab) { grow(t, l, pods) })

	// An agent that did not publish these volumes has to take them down.
	l.Run("Move", func(_ *testing.T, l *lab.Lab) {
		var verify []func()
		for _, pod := range pods {
			last := l.Writing(pod.Writer)
			l.Stop(pod)
			successor := l.StartWriter(pod.Volume, "node-3")
			verify = append(verify, func() { l.Succeeds(successor.Writer, last) })
		}
		for _, verify := range verify {
			verify()
		}
	})
}

// upgrade moves to another image, and to a chart with a changed CRD.
func upgrade(t *testing.T, l *lab.Lab, pods []*lab.Pod) {
	chart := filepath.Join(t.TempDir(), "godwit")
	l.Must(os.CopyFS(chart, os.DirFS(l.Source("charts", "godwit"))))
	crd := filepath.Join(chart, "generated", "crds", "storage.godwit.io_replicatedvolumes.yaml")
	definition, err := os.ReadFile(crd)
	l.Must(err)
	l.Must(os.WriteFile(crd, []byte(strings.Replace(string(definition), "- rvol\n", "- upgraded\n", 1)), 0o600))
	keepers := func() (containers []string) {
		for _, pod := range l.Pods(lab.Keeper) {
			containers = append(containers, pod.Status.ContainerStatuses[0].ContainerID)
		}
		return containers
	}
	before, tag := keepers(), l.Retag()

	l.Install(chart, tag)
	l.Eventually(func() error {
		agents := l.Pods(lab.Agent)
		if ready := slices.DeleteFunc(slices.Clone(agents), func(pod corev1.Pod) bool { return !lab.Ready(pod) }); len(ready) < 2 {
			t.Fatalf("only %d agents are ready", len(ready))
		}
		// An agent that has been replaced and is ready lets the next one stop.
		for _, agent := range agents {
			if !lab.Ready(agent) || !strings.HasSuffix(agent.Spec.Containers[0].Image, tag) {
				continue
			}
			for _, pod := range pods {
				if v := l.Current(pod.Volume); sandbox.Placed(v, agent.Spec.NodeName) && !sandbox.InSync(v, agent.Spec.NodeName) {
					t.Fatalf("the agent on %s is ready, but its copy of %s is not in sync", agent.Spec.NodeName, v.Name)
				}
			}
		}
		return l.RolledOut()
	})
	if after := keepers(); !slices.Equal(before, after) {
		t.Errorf("the upgrade restarted keepers: they were %v, and are %v", before, after)
	}
	if names := l.Kubectl("get", "crd", "replicatedvolumes.storage.godwit.io", "-o", "jsonpath={.spec.names.shortNames}"); !strings.Contains(names, "upgraded") {
		t.Errorf("the CRD was not upgraded: its short names are %s", names)
	}
}

func grow(t *testing.T, l *lab.Lab, pods []*lab.Pod) {
	const size = 2 * lab.VolumeSize
	if held, _ := unix.PrctlRetInt(unix.PR_CAPBSET_READ, unix.CAP_SYS_RESOURCE, 0, 0, 0); held != 1 {
		t.Log("ext4 is left out, because the kernel grows it only for a process with CAP_SYS_RESOURCE, which none here can have")
		pods = slices.DeleteFunc(slices.Clone(pods), func(pod *lab.Pod) bool { return pod.Volume.Spec.Claim == ext4 })
	}
	if len(pods) < 2 {
		testenv.Missing(t, "needs a file system that can grow: load xfs")
	}
	start := time.Now()
	for _, pod := range pods {
		l.Merge(pod.Volume, fmt.Sprintf(`{"spec": {"size": "%d"}}`, size))
	}
	for _, pod := range pods {
		want := int64(size)
		if pod.Volume.Spec.Claim.VolumeMode == v1alpha1.VolumeModeFilesystem {
			// The file system keeps some for itself.
			want = size * 8 / 10
		}
		l.Eventually(func() error {
			// A kubelet looks for grown volumes once a minute, or when their pod changes.
			l.Merge(pod.Pod, fmt.Sprintf(`{"metadata": {"annotations": {"second": "%d"}}}`, time.Now().Unix()))
			var claim corev1.PersistentVolumeClaim
			l.Must(l.Get(t.Context(), client.ObjectKeyFromObject(pod.Volume), &claim))
			seen, claimed := l.Writing(pod.Writer).Size, claim.Status.Capacity.Storage().Value()
			return lab.Unless(seen >= want && claimed == size, "%s sees %d bytes, and its claim has the status %+v", pod.Name, seen, claim.Status)
		})
	}
	t.Logf("every pod and claim has the new size after %v", since(start))
}
