package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"time"

	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/testenv"
)

// debianPackages has every program that the benchmarks run.
var debianPackages = map[string]string{
	"fio": "fio", "qemu-nbd": "qemu-utils", "nbdkit": "nbdkit", "nbdfuse": "libnbd-bin", "losetup": "mount",
	"ceph-mon": "ceph-mon", "ceph-osd": "ceph-osd", "monmaptool": "ceph-base", "ceph": "ceph-common", "rbd": "ceph-common",
	"nsenter": "util-linux", "ip": "iproute2",
}

func require(programs ...string) (errs error) {
	for _, program := range programs {
		_, err := testenv.Find(program, debianPackages[program])
		errs = errors.Join(errs, err)
	}
	return errs
}

// located finds a program in sbin too. If it is missing, running it says so.
func located(program string) string {
	if path, err := testenv.Find(program, debianPackages[program]); err == nil {
		return path
	}
	return program
}

// command keeps the terminal's signals from the process, so that things end in order.
func command(ctx context.Context, words ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, located(words[0]), words[1:]...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Pdeathsig: syscall.SIGKILL}
	return cmd
}

func output(ctx context.Context, words ...string) ([]byte, error) {
	// Ceph's tools wait for ever for a daemon that has died.
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	var complaints bytes.Buffer
	cmd := command(ctx, words...)
	cmd.Stderr = &complaints
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w\n%.2000s", cmd, err, &complaints)
	}
	return bytes.TrimSpace(out), nil
}

// serve starts a process that lasts as long as the lab. If there is a path, it waits for that to exist.
func (l *lab) serve(ctx context.Context, path string, words ...string) error {
	return l.start(ctx, path, command(context.WithoutCancel(ctx), words...))
}

func (l *lab) start(ctx context.Context, path string, cmd *exec.Cmd) error {
	var said bytes.Buffer
	cmd.Stdout, cmd.Stderr = &said, &said
	if err := cmd.Start(); err != nil {
		return err
	}
	alive, died := context.WithCancelCause(context.Background())
	go func() {
		_ = cmd.Wait() // Any end is a failure, but for the kill below.
		died(fmt.Errorf("%s: %v\n%s", cmd, cmd.ProcessState, said.Bytes()[max(0, said.Len()-2000):]))
	}()
	l.atEnd(func() error {
		early := context.Cause(alive)
		_ = cmd.Process.Kill() // It fails only if the process has ended.
		<-alive.Done()
		return early
	})
	if path == "" {
		return nil
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(alive, cancel)()
	return sandbox.Poll(ctx, func() error {
		_, err := os.Stat(path)
		return err
	})
}
