package test

import (
	"maps"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"k8s.io/client-go/tools/clientcmd"

	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/testenv"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

// shell runs bin/sandbox from a folder outside the repository, as a script would.
type shell struct {
	t       *testing.T
	program string
	cwd     string
}

func newShell(t *testing.T) shell {
	t.Helper()
	rig.Programs(t)
	program := filepath.Join(rig.Bin(t), "sandbox")
	if _, err := os.Stat(program); err != nil {
		testenv.Missing(t, "needs bin/sandbox: run make sandbox")
	}
	rig.TakeTurn(t)
	return shell{t: t, program: program, cwd: t.TempDir()}
}

func (s shell) try(args ...string) (string, error) {
	cmd := exec.CommandContext(s.t.Context(), s.program, args...)
	// A daemon that held on to the output would make this run out, and fail.
	cmd.Dir, cmd.WaitDelay = s.cwd, time.Minute
	output, err := cmd.CombinedOutput()
	return string(output), err
}

func (s shell) run(args ...string) {
	s.t.Helper()
	if output, err := s.try(args...); err != nil {
		s.t.Fatalf("sandbox %q: %v\n%s", args, err, output)
	}
}

func (s shell) refuses(why string, args ...string) {
	s.t.Helper()
	if output, err := s.try(args...); err == nil || !strings.Contains(output, why) {
		s.t.Errorf("sandbox %q: got %v and %q, want a failure that says %q", args, err, output, why)
	}
}

// open returns a view of the sandbox as the last command left it.
func (s shell) open(dir string) *rig.Cluster {
	s.t.Helper()
	opened, err := sandbox.Open(filepath.Join(s.cwd, dir), sandbox.Options{})
	if err != nil {
		s.t.Fatal(err)
	}
	return rig.Wrap(s.t, opened, 5*time.Minute)
}

// downAtEnd is needed because the daemons outlive the test's process.
func (s shell) downAtEnd(dir string) {
	s.t.Cleanup(func() {
		if opened, err := sandbox.Open(filepath.Join(s.cwd, dir), sandbox.Options{}); err == nil {
			if err := opened.Destroy(); err != nil {
				s.t.Error(err)
			}
		}
	})
}

func pidFiles(c *rig.Cluster) map[string]int {
	pids := map[string]int{}
	for _, name := range c.Names() {
		content, err := os.ReadFile(filepath.Join(c.Dir(), name, "pid"))
		c.Must(err)
		pids[name], err = strconv.Atoi(strings.TrimSpace(string(content)))
		c.Must(err)
	}
	return pids
}

func apiAddress(c *rig.Cluster) string {
	config, err := clientcmd.BuildConfigFromFlags("", filepath.Join(c.Dir(), "kubeconfig"))
	c.Must(err)
	return strings.TrimPrefix(config.Host, "https://")
}

func TestSandboxCommandKeepsItsContract(t *testing.T) {
	sh := newShell(t)
	// Relative, with spaces, and too long for the address of a Unix socket.
	dir := filepath.Join("my sandboxes, old and new", strings.Repeat("long", 30))
	sh.downAtEnd(dir)
	sh.run("up", dir, "--nodes", "2", "--capacity", "1Gi")
	c := sh.open(dir)
	_, model := c.Filled("disk", small, 2)
	pids, address := pidFiles(c), apiAddress(c)

	sh.refuses("node-1, node-2, controller", "kill", dir, "node-3")
	sh.refuses("cannot shrink", "up", dir, "--nodes", "1")

	sh.run("kill", dir, "node-2")
	if c.Running("node-2") {
		t.Fatal("node-2 outlived kill")
	}
	sh.run("up", dir)
	pids["node-2"] = c.Pid("node-2")
	if now := pidFiles(c); !maps.Equal(now, pids) {
		t.Fatalf("up should start only node-2, but the pids went from %v to %v", pids, now)
	}

	for _, name := range []string{sandbox.APIServer, sandbox.Controller, "node-1"} {
		sh.run("kill", dir, name)
		sh.run("start", dir, name)
		if pid := c.Pid(name); pid == 0 || pid == pids[name] {
			t.Fatalf("%s has the pid %d after a restart, and had %d", name, pid, pids[name])
		}
	}
	if now := apiAddress(c); now != address {
		t.Fatalf("the API server moved from %s to %s", address, now)
	}
	c.Verify("node-1", "disk", model)

	sh.run("down", dir)
	for _, name := range c.Names() {
		if c.Running(name) {
			t.Errorf("%s outlived down", name)
		}
	}
	sh.run("down", dir)

	squatter, err := net.Listen("tcp", address)
	c.Must(err)
	defer squatter.Close()
	sh.run("up", dir)
	c = sh.open(dir)
	c.Verify("node-2", "disk", model)
	c.Await("disk", sandbox.Healthy)
}

func TestSandboxCommandExplainsFailures(t *testing.T) {
	sh := newShell(t)
	sh.refuses("there is no sandbox in", "down", "absent")
	sh.refuses("there is no sandbox in", "start", "absent", "node-1")
	sh.refuses("give a number from 1", "up", "absent", "--nodes", "-1")
	sh.refuses("give a size such as", "up", "absent", "--capacity", "plenty")
	if _, err := os.Stat(filepath.Join(sh.cwd, "absent")); err == nil {
		t.Error("a refused command left a folder behind")
	}

	// A file where etcd wants its folder stops it, and its own words are shown.
	sh.downAtEnd("broken")
	data := filepath.Join(sh.cwd, "broken", sandbox.Etcd, "data")
	if err := os.MkdirAll(filepath.Dir(data), 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(data, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	sh.refuses("not a directory", "up", "broken")
}
