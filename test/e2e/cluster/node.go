package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/godwit-storage/godwit/internal/sandbox/netns"
	"github.com/godwit-storage/godwit/test/e2e/internal/layout"
)

const containerdConfig = `version = 2
disabled_plugins = ["io.containerd.internal.v1.opt"]
[plugins."io.containerd.grpc.v1.cri"]
  sandbox_image = "` + layout.WriterImage + `"
  restrict_oom_score_adj = true
  device_ownership_from_security_context = true
  disable_apparmor = true
[plugins."io.containerd.grpc.v1.cri".cni]
  bin_dir = "/usr/lib/cni"
  conf_dir = %q
`

const cniConfig = `{"cniVersion": "1.0.0", "name": "pods", "plugins": [
  {"type": "ptp", "ipam": {"type": "host-local", "subnet": %q, "routes": [{"dst": "0.0.0.0/0"}]}}]}
`

// The nodes share the host's disk, so how full it is must evict nothing.
const kubeletConfig = `apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
containerRuntimeEndpoint: unix:///run/containerd/containerd.sock
authentication: {anonymous: {enabled: true}, webhook: {enabled: false}}
authorization: {mode: AlwaysAllow}
cgroupDriver: cgroupfs
cgroupsPerQOS: false
enforceNodeAllocatable: []
failCgroupV1: false
failSwapOn: false
makeIPTablesUtilChains: false
oomScoreAdj: 0
resolvConf: ""
volumePluginDir: /var/lib/flex
imageGCHighThresholdPercent: 100
evictionHard: {memory.available: 1Mi}
localStorageCapacityIsolation: false
crashLoopBackOff: {maxContainerRestartPeriod: 2s}
`

// holdNode gives a node folders of its own, says so by closing its output, and
// then keeps the namespaces alive.
func holdNode(dir layout.Dir, node string) error {
	err := errors.Join(
		unix.Sethostname([]byte(node)),
		mount("tmpfs", "/run", "tmpfs", 0, "mode=755"),
		mount(dir.Path(node, "lib"), "/var/lib", "", unix.MS_BIND, ""),
		mount(dir.Path(node, "log"), "/var/log", "", unix.MS_BIND, ""),
		mount("none", "/", "", unix.MS_REC|unix.MS_SHARED, ""),
	)
	if err != nil {
		return err
	}
	fmt.Print("ready")
	os.Stdout.Close()
	for {
		time.Sleep(time.Hour)
	}
}

func podNetwork(number int) string { return fmt.Sprintf("10.213.%d.0/24", number) }

// podRoutes let a node answer the other nodes' pods, as the controller calls every agent.
func podRoutes(number int) (commands string) {
	for other := 1; other <= len(layout.Nodes); other++ {
		if other != number {
			commands += fmt.Sprintf("\nroute add %s via %s%d", podNetwork(other), nodeNetwork, other)
		}
	}
	return commands
}

func (c *cluster) startNode(node string, number int) error {
	address, pods := fmt.Sprint(nodeNetwork, number), podNetwork(number)
	for _, folder := range []string{"lib", "log", "cni"} {
		if err := os.MkdirAll(c.Path(node, folder), 0o755); err != nil {
			return err
		}
	}
	holder := stage(nodeStage, syscall.CLONE_NEWNS|syscall.CLONE_NEWNET|syscall.CLONE_NEWUTS, c.Path(), node)
	output, err := holder.StdoutPipe()
	if err != nil {
		return err
	}
	if err := c.start(node, holder); err != nil {
		return err
	}
	if said, _ := io.ReadAll(output); len(said) == 0 {
		return c.blame(node, errors.New("it has ended"))
	}
	pid := holder.Process.Pid
	err = errors.Join(
		netns.Configure(os.Getpid(), fmt.Sprintf(`link add %[1]s type veth peer name eth0 netns %[2]d
			link set %[1]s master nodes up
			route add %[3]s via %[4]s`, node, pid, pods, address)),
		netns.Configure(pid, `link set lo up
			address add `+address+`/24 dev eth0
			link set eth0 up
			route add `+serviceNetwork+` via `+gateway+podRoutes(number)),
		os.WriteFile(c.Path(node, "containerd.toml"), fmt.Appendf(nil, containerdConfig, c.Path(node, "cni")), 0o600),
		os.WriteFile(c.Path(node, "cni", "pods.conflist"), fmt.Appendf(nil, cniConfig, pods), 0o600),
		os.WriteFile(c.Path(node, "kubelet.yaml"), []byte(kubeletConfig), 0o600),
	)
	if err != nil {
		return err
	}
	start := func(program string, args ...string) error {
		enter := []string{"-t", fmt.Sprint(pid), "-m", "-n", "-u", program}
		return c.start(filepath.Join(node, filepath.Base(program)), exec.Command("nsenter", append(enter, args...)...))
	}
	if err := start("containerd", "--config", c.Path(node, "containerd.toml")); err != nil {
		return err
	}
	err = retry(func() error {
		_, err := os.Stat(fmt.Sprintf("/proc/%d/root/run/containerd/containerd.sock", pid))
		return err
	})
	if err != nil {
		return c.blame(filepath.Join(node, "containerd"), err)
	}
	return start(filepath.Join(c.bin, "kubelet"), "--config", c.Path(node, "kubelet.yaml"), "--kubeconfig", c.Kubeconfig(),
		"--root-dir", c.KubeletDir(), "--node-ip", address)
}
