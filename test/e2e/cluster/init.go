package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"github.com/godwit-storage/godwit/test/e2e/internal/layout"
)

// cluster is the state of the init stage.
type cluster struct {
	layout.Dir
	// bin holds this program and those of Kubernetes.
	bin string
	// programs are those that must keep running, by process ID.
	programs map[int]string
}

func runInit(ctx context.Context, dir layout.Dir) error {
	if os.Getpid() != 1 {
		return errors.New("the init stage must have a PID namespace of its own")
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	if err := isolateMounts(); err != nil {
		return err
	}
	c := &cluster{Dir: dir, bin: filepath.Dir(self), programs: map[int]string{}}
	if err := c.startControlPlane(ctx); err != nil {
		return err
	}
	for i, node := range layout.Nodes {
		if err := c.startNode(node, i+1); err != nil {
			return fmt.Errorf("start %s: %w", node, err)
		}
	}
	fmt.Printf("%s. To look at it:\n  nsenter -n -t $(cat %s) %s/kubectl --kubeconfig %s get pods -A\n", layout.Ready, dir.Init(), c.bin, dir.Kubeconfig())
	go c.reap()
	<-ctx.Done()
	return sweep(dir)
}

// reap does the duty of an init process, and says when a program has ended.
func (c *cluster) reap() {
	for {
		pid, err := syscall.Wait4(-1, nil, 0, nil)
		if errors.Is(err, syscall.ECHILD) {
			return
		}
		if name, ok := c.programs[pid]; ok {
			fmt.Fprintln(os.Stderr, c.blame(name, errors.New("it has ended")))
		}
	}
}

func (c *cluster) start(name string, cmd *exec.Cmd) error {
	log, err := os.Create(c.Log(name))
	if err != nil {
		return err
	}
	defer log.Close()
	cmd.Stderr = log
	if cmd.Stdout == nil {
		cmd.Stdout = log
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	// An interrupt from the terminal must reach init alone, which sweeps first.
	cmd.SysProcAttr.Setsid = true
	if err := cmd.Start(); err != nil {
		return err
	}
	c.programs[cmd.Process.Pid] = name
	return writePID(c.PID(name), cmd)
}

// blame adds the end of a program's log to an error.
func (c *cluster) blame(name string, err error) error {
	log, _ := os.ReadFile(c.Log(name))
	return fmt.Errorf("%s: %w; its log ends:\n%s", name, err, bytes.TrimSpace(log[max(0, len(log)-3000):]))
}

// retry allows for the moment that the kernel takes to let go of something.
func retry(attempt func() error) error {
	err := attempt()
	for deadline := time.Now().Add(10 * time.Second); err != nil && time.Now().Before(deadline); err = attempt() {
		time.Sleep(50 * time.Millisecond)
	}
	return err
}
