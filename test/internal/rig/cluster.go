// Package rig gives tests a sandbox, and operations on it that end the test
// when they fail. Those must be called from the test's own goroutine.
package rig

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/testenv"
)

// Cluster is a sandbox that one test has to itself.
type Cluster struct {
	*sandbox.Sandbox
	// Ctx ends when the test does, or is stuck. Each call of Must ends a step.
	Ctx      context.Context
	t        *testing.T
	watchdog *watchdog
}

// Config describes a cluster that differs from the shared ones.
type Config struct {
	sandbox.Shape
	// Flags adds to the command line of the controller or a node, by name.
	Flags map[string][]string
	// Prepare runs before anything starts.
	Prepare func(*sandbox.Sandbox)
	// Patience replaces the usual limit on the time of one step.
	Patience time.Duration
}

// Bin returns the repository's bin folder.
func Bin(t *testing.T) string {
	t.Helper()
	dir, err := os.Getwd()
	for ; err == nil && dir != "/"; dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return filepath.Join(dir, "bin")
		}
	}
	t.Fatal(errors.Join(errors.New("the test does not run inside the repository"), err))
	return ""
}

// Programs returns what "make sandbox" built. GODWIT_UNDER_TEST replaces godwit.
func Programs(t *testing.T) sandbox.Programs {
	t.Helper()
	programs, err := sandbox.FindPrograms(Bin(t))
	if err != nil {
		testenv.Missing(t, err.Error())
	}
	if path := os.Getenv("GODWIT_UNDER_TEST"); path != "" {
		programs.Godwit = path
	}
	return programs
}

// New starts a cluster that ends with the test, and makes the test parallel.
func New(t *testing.T, config Config) *Cluster {
	t.Helper()
	Programs(t)
	TakeTurn(t)
	return Another(t, config)
}

// Another starts a cluster for a test that has had its turn.
func Another(t *testing.T, config Config) *Cluster {
	t.Helper()
	s, err := sandbox.New(t.TempDir(), sandbox.Options{Programs: Programs(t), Flags: config.Flags})
	if err != nil {
		t.Fatal(err)
	}
	if config.Prepare != nil {
		config.Prepare(s)
	}
	t.Cleanup(func() {
		if err := s.Kill(s.Names()...); err != nil {
			t.Error(err)
		}
	})
	c := Wrap(t, s, max(config.Patience, patience))
	c.Must(s.Up(c.Ctx, config.Shape))
	return c
}

// Wrap ties a sandbox to a test. When the test ends, the logs are searched for
// signs of a bug, and shown if it has failed.
func Wrap(t *testing.T, s *sandbox.Sandbox, patience time.Duration) *Cluster {
	w := watch(t, patience)
	t.Cleanup(func() {
		if err := w.bitten(); err != nil {
			t.Errorf("%v, and closed the test's connections", err)
		}
		if err := s.CheckLogs(); err != nil {
			t.Error(err)
		}
		if t.Failed() {
			t.Log("\n" + s.LogTails(40))
		}
	})
	return &Cluster{Sandbox: s, Ctx: w.ctx, t: t, watchdog: w}
}

// Must ends the test if there is an error.
func (c *Cluster) Must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
	c.watchdog.feed()
}

// Eventually repeats attempt until it succeeds.
func (c *Cluster) Eventually(attempt func() error) {
	c.t.Helper()
	c.Must(sandbox.Poll(c.Ctx, attempt))
}

// Consistently requires check to succeed for longer than a failover takes. It
// is for things that must not happen: a slow machine can only make it pass.
func (c *Cluster) Consistently(check func() error) {
	c.t.Helper()
	for end := time.Now().Add(5 * time.Second); time.Now().Before(end); time.Sleep(100 * time.Millisecond) {
		c.Must(check())
	}
}

// Kill sends SIGKILL to the processes and waits until they are gone.
func (c *Cluster) Kill(names ...string) {
	c.t.Helper()
	c.Must(c.Sandbox.Kill(names...))
}

// Start starts the processes and waits until they are ready.
func (c *Cluster) Start(names ...string) {
	c.t.Helper()
	c.Must(c.Sandbox.Start(c.Ctx, names...))
}
