package rig

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"
)

const (
	// patience is how long one step may take before its test counts as stuck. It is
	// not for the whole test, whose length depends on what else the machine is doing.
	patience = 4 * time.Minute
	// lifetime ends a test that goes round in circles, in time for it to clean up.
	lifetime = 30 * time.Minute
)

var (
	errStuck = errors.New("gave up")
	// watchdogs has one for each test, since a step at one site is progress for the other.
	watchdogs sync.Map
)

// watchdog ends a test's context once the test stops completing steps.
type watchdog struct {
	ctx      context.Context
	timer    *time.Timer
	patience time.Duration
}

func watch(t *testing.T, patience time.Duration) *watchdog {
	if w, ok := watchdogs.Load(t); ok {
		w.(*watchdog).feed()
		return w.(*watchdog)
	}
	limit := max(lifetime, patience)
	ctx, cancel := context.WithTimeoutCause(t.Context(), limit, fmt.Errorf("%w after %v in all", errStuck, limit))
	ctx, bite := context.WithCancelCause(ctx)
	w := &watchdog{ctx: ctx, patience: patience}
	w.timer = time.AfterFunc(patience, func() { bite(fmt.Errorf("%w after %v in one step", errStuck, patience)) })
	watchdogs.Store(t, w)
	t.Cleanup(func() {
		watchdogs.Delete(t)
		w.timer.Stop()
		cancel()
	})
	return w
}

func (w *watchdog) feed() { w.timer.Reset(w.patience) }

// bitten returns why the test was ended, if it was stuck.
func (w *watchdog) bitten() error {
	if cause := context.Cause(w.ctx); errors.Is(cause, errStuck) {
		return cause
	}
	return nil
}
