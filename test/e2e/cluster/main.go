// Command cluster runs Kubernetes with three real kubelets in the folder that it
// is given, until it is interrupted or its input ends. It needs root.
//
// It runs in three stages. The first stays in the host's namespaces. The second
// is the init process of new PID, mount, network and cgroup namespaces, and runs
// the control plane; when it exits, the kernel ends all that is in them. The
// third holds the mount and network namespaces of one node.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strconv"
	"syscall"

	"github.com/godwit-storage/godwit/test/e2e/internal/layout"
)

const (
	initStage = "cluster-init"
	nodeStage = "cluster-node"
)

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "cluster:", err)
		os.Exit(1)
	}
}

func run() error {
	if len(os.Args) < 2 {
		return errors.New("name a folder that does not exist yet")
	}
	path, err := filepath.Abs(os.Args[1])
	if err != nil {
		return err
	}
	dir := layout.Dir(path)
	if os.Args[0] == nodeStage {
		return holdNode(dir, os.Args[2])
	}
	// Whoever was reading the output may be gone by the time of cleaning up.
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	defer stop()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		cancel()
	}()
	if os.Args[0] == initStage {
		return runInit(ctx, dir)
	}
	return supervise(ctx, dir)
}

// stage returns a command that runs this program as another stage.
func stage(name string, namespaces uintptr, args ...string) *exec.Cmd {
	return &exec.Cmd{
		Path: "/proc/self/exe", Args: append([]string{name}, args...),
		SysProcAttr: &syscall.SysProcAttr{Cloneflags: namespaces},
	}
}

func supervise(ctx context.Context, dir layout.Dir) (err error) {
	if err := os.Mkdir(dir.Path(), 0o755); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir.Path())) }()
	groups, err := planCgroups(dir.Name())
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, groups.remove()) }()

	cmd := stage(initStage, syscall.CLONE_NEWPID|syscall.CLONE_NEWNS|syscall.CLONE_NEWNET|
		syscall.CLONE_NEWIPC|syscall.CLONE_NEWUTS|syscall.CLONE_NEWCGROUP, dir.Path())
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	// The pipe closes even if this process is killed, and init then cleans up.
	lifeline, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	err = groups.within(cmd.Start)
	if cmd.Process == nil {
		return err
	}
	if err = errors.Join(err, writePID(dir.Init(), cmd)); err != nil {
		lifeline.Close()
	}
	defer context.AfterFunc(ctx, func() { lifeline.Close() })()
	return errors.Join(err, cmd.Wait())
}

func writePID(path string, cmd *exec.Cmd) error {
	return os.WriteFile(path, []byte(strconv.Itoa(cmd.Process.Pid)), 0o600)
}
