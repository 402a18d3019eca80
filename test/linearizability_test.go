package test

import (
	"context"
	"fmt"
	"syscall"
	"testing"

	"github.com/anishathalye/porcupine"
	"golang.org/x/sync/errgroup"

	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

func TestTwoClientsSeeALinearizableHistory(t *testing.T) {
	c := rig.Shared(t)
	volume := c.Create(sandbox.NewVolume("shared", small, 2))
	// The first client is on the node whose stale reads a stall would expose.
	entries := []string{volume.Status.Primary, c.Outsiders(volume)[0]}

	h := newHistory()
	ctx, stop := context.WithCancel(c.Ctx)
	defer stop()
	clients, ctx := errgroup.WithContext(ctx)
	for _, node := range entries {
		for range 2 {
			clients.Go(func() error { return h.client(ctx, c.Sandbox, node, "shared") })
		}
	}
	progress := func(nodes ...string) {
		t.Helper()
		for _, node := range nodes {
			goal := h.completedThrough(node) + 100
			err := sandbox.Poll(ctx, func() error {
				if h.completedThrough(node) < goal {
					return fmt.Errorf("the client on %s is stuck", node)
				}
				return nil
			})
			c.Must(err)
		}
	}

	primary := func(v *sandbox.Volume) string { return v.Status.Primary }
	backup := func(v *sandbox.Volume) string { return sandbox.Backups(v)[0] }
	for _, fault := range []struct {
		victim func(*sandbox.Volume) string
		signal syscall.Signal
	}{
		{primary, syscall.SIGSTOP},
		{primary, syscall.SIGKILL},
		{backup, syscall.SIGKILL},
		{primary, syscall.SIGKILL},
		{backup, syscall.SIGSTOP},
		{primary, syscall.SIGTERM},
		{primary, syscall.SIGSTOP},
	} {
		progress(entries...)
		victim := fault.victim(c.Await("shared", sandbox.Healthy))
		t.Logf("%s: %v", victim, fault.signal)
		if fault.signal == syscall.SIGTERM {
			c.Must(c.Stop(victim))
		} else {
			c.Must(c.Signal(victim, fault.signal))
		}
		c.AwaitOut("shared", victim)
		progress(entries[1])
		c.Must(c.Signal(victim, syscall.SIGCONT))
		c.Start(victim)
	}
	c.Kill(entries[1])
	progress(entries[0])
	c.Start(entries[1])
	progress(entries...)
	stop()
	c.Must(clients.Wait())

	if !porcupine.CheckOperations(registerModel, h.operations) {
		_, info := porcupine.CheckOperationsVerbose(registerModel, h.operations, 0)
		picture := t.ArtifactDir() + "/history.html"
		c.Must(porcupine.VisualizePath(registerModel, info, picture))
		t.Fatalf("the %d operations are not linearizable; go test -artifacts keeps %s", len(h.operations), picture)
	}
	doctored := withStaleRead(h.operations)
	if doctored == nil || porcupine.CheckOperations(registerModel, doctored) {
		t.Fatal("the checker does not reject the same history with one stale read")
	}
	t.Logf("%d operations are linearizable", len(h.operations))
}
