// Package lab is the rig of the end-to-end test. The test itself stays in the
// host's namespaces, and reaches into those of the cluster.
package lab

import (
	"bufio"
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/go-logr/logr"
	"golang.org/x/sys/unix"
	"k8s.io/client-go/kubernetes/scheme"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"
	"sigs.k8s.io/controller-runtime/pkg/client"
	ctrllog "sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/testenv"
	"github.com/godwit-storage/godwit/test/e2e/internal/layout"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

const (
	// patience bounds every wait. It is no measure of how fast anything must be.
	patience     = 2 * time.Minute
	pollInterval = 200 * time.Millisecond
)

// Lab is a cluster as one test uses it. Its methods end that test on failure.
type Lab struct {
	*shared
	t     *testing.T
	start time.Time
	// diagnosed says that a subtest has failed, and has printed the state of the cluster.
	diagnosed bool
}

type shared struct {
	client.Client
	dir  layout.Dir
	root string // the repository
	proc string // the cluster's init process, under /proc
	// tag is that of the image which the chart has installed.
	tag string
}

// Start returns the cluster in the folder $GODWIT_E2E_CLUSTER, or else a new one
// that ends with the test.
func Start(t *testing.T) *Lab {
	testenv.Root(t)
	for tool, debianPackage := range map[string]string{
		"containerd": "containerd", "ctr": "containerd", "runc": "runc", "/usr/lib/cni/ptp": "containernetworking-plugins",
		"ip": "iproute2", "iptables": "iptables", "nft": "nftables", "nsenter": "util-linux", "losetup": "mount",
		"buildah": "buildah", "mkfs.ext4": "e2fsprogs", "mkfs.xfs": "xfsprogs",
	} {
		testenv.Tool(t, tool, debianPackage)
	}
	for _, path := range []string{"/dev/fuse", "/dev/loop-control"} {
		if _, err := os.Stat(path); err != nil {
			testenv.Missing(t, "needs "+path)
		}
	}
	l := &Lab{shared: &shared{root: filepath.Dir(rig.Bin(t)), dir: layout.Dir(os.Getenv("GODWIT_E2E_CLUSTER"))}, t: t, start: time.Now()}
	if _, err := os.Stat(l.Bin("e2e-cluster")); err != nil {
		testenv.Missing(t, "needs the programs that make e2e builds")
	}
	if l.dir == "" {
		l.launch()
	}
	l.proc = "/proc/" + l.read(l.dir.Init())

	config, err := clientcmd.BuildConfigFromFlags("", l.dir.Kubeconfig())
	l.Must(err)
	config.QPS, config.Dial, config.WarningHandler = -1, l.dial, rest.NoWarnings{}
	l.Must(v1alpha1.AddToScheme(scheme.Scheme))
	ctrllog.SetLogger(logr.New(ctrllog.NullLogSink{}))
	l.Client, err = client.New(config, client.Options{})
	l.Must(err)
	return l
}

func (l *Lab) launch() {
	l.dir = layout.Dir(filepath.Join(os.TempDir(), "godwit-e2e-"+rand.Text()[:8]))
	cmd := exec.Command(l.Bin("e2e-cluster"), l.dir.Path())
	cmd.Stderr = os.Stderr
	// However this process ends, the pipe closes and the cluster cleans up.
	lifeline, err := cmd.StdinPipe()
	l.Must(err)
	output, err := cmd.StdoutPipe()
	l.Must(err)
	l.Must(cmd.Start())
	l.t.Cleanup(func() {
		lifeline.Close()
		if err := cmd.Wait(); err != nil {
			l.t.Errorf("the cluster ended with the error %v", err)
		}
	})
	if line, _ := bufio.NewReader(output).ReadString('\n'); !strings.HasPrefix(line, layout.Ready) {
		l.t.Fatal("the cluster did not start")
	}
}

// Run runs a subtest. If it fails, the state of the cluster is printed before
// its pods and volumes are deleted.
func (l *Lab) Run(name string, test func(*testing.T, *Lab)) {
	passed := l.t.Run(name, func(t *testing.T) {
		sub := &Lab{shared: l.shared, t: t, start: time.Now()}
		defer sub.Diagnose()
		test(t, sub)
	})
	l.diagnosed = l.diagnosed || !passed
}

// dial connects from the cluster's network namespace.
func (s *shared) dial(ctx context.Context, network, address string) (conn net.Conn, err error) {
	namespace, err := os.Open(s.proc + "/ns/net")
	if err != nil {
		return nil, err
	}
	defer namespace.Close()
	done := make(chan struct{})
	go func() {
		defer close(done)
		// The thread stays locked, so it ends with this goroutine.
		runtime.LockOSThread()
		if err = unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNET); err == nil {
			conn, err = new(net.Dialer).DialContext(ctx, network, address)
		}
	}()
	<-done
	return conn, err
}

// Bin returns a path in the repository's bin folder.
func (l *Lab) Bin(name string) string { return l.Source("bin", name) }

// Source returns a path in the repository.
func (l *Lab) Source(names ...string) string {
	return filepath.Join(append([]string{l.root}, names...)...)
}

// Command returns a command for kubectl or helm, as the cluster's administrator.
func (l *Lab) Command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command("nsenter", append([]string{"--net=" + l.proc + "/ns/net", l.Bin(program)}, args...)...)
	cmd.Env = []string{"KUBECONFIG=" + l.dir.Kubeconfig(), "HOME=" + l.dir.Path("home")}
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

// Kubectl runs kubectl and returns its output.
func (l *Lab) Kubectl(args ...string) string {
	l.t.Helper()
	return l.output(l.Command("kubectl", args...))
}

func (l *Lab) output(cmd *exec.Cmd) string {
	l.t.Helper()
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	if err != nil {
		l.t.Fatalf("%s: %v\n%s%s", cmd, err, stdout, &stderr)
	}
	return strings.TrimSpace(string(stdout))
}

func (l *Lab) read(path string) string {
	l.t.Helper()
	content, err := os.ReadFile(path)
	l.Must(err)
	return string(content)
}

// Must ends the test on an error.
func (l *Lab) Must(err error) {
	l.t.Helper()
	if err != nil {
		l.t.Fatal(err)
	}
}

// Eventually calls attempt until it succeeds.
func (l *Lab) Eventually(attempt func() error) {
	l.t.Helper()
	deadline := time.Now().Add(patience)
	for err := attempt(); err != nil; err = attempt() {
		if time.Now().After(deadline) {
			l.t.Fatalf("after %v: %v", patience, err)
		}
		time.Sleep(pollInterval)
	}
}

// Unless returns an error with the message, unless ok.
func Unless(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}

// The test's own context ends before its cleanups run, and they use the API too.
var background = context.Background()
