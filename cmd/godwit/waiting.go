package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"
)

// waiting holds the flags of a command that waits for the cluster.
type waiting struct {
	wanted  bool
	timeout timeout
}

func waitFlags(cmd *cobra.Command, limit time.Duration) *waiting {
	w := timeoutFlag(cmd, limit)
	cmd.Flags().BoolVar(&w.wanted, "wait", true, "wait until it is done; with --wait=false, only ask for it")
	return w
}

func timeoutFlag(cmd *cobra.Command, limit time.Duration) *waiting {
	w := &waiting{wanted: true, timeout: timeout(limit)}
	cmd.Flags().Var(&w.timeout, "timeout", "how long to wait; 0 for no limit")
	return w
}

// bound returns a context that ends at the timeout. An error that wraps its
// cause ends the program with exitUnfinished.
func (w *waiting) bound(ctx context.Context) (context.Context, context.CancelFunc) {
	if w.timeout == 0 {
		return context.WithCancel(ctx)
	}
	return context.WithTimeoutCause(ctx, time.Duration(w.timeout), withExit(exitUnfinished, fmt.Errorf("not done after %v", &w.timeout)))
}

// goesOn adds what becomes of the work to the error of a wait that was cut short.
func goesOn(ctx context.Context, err error, format string, args ...any) error {
	if ctx.Err() == nil {
		return err
	}
	return fmt.Errorf("%w. %s", err, fmt.Sprintf(format, args...))
}

// noter returns a function that says what a command waits for.
func noter(cmd *cobra.Command) func(string) {
	return func(news string) { fmt.Fprintln(cmd.ErrOrStderr(), printable(news)) }
}

// timeout is a flag that holds a duration which is not negative.
type timeout time.Duration

func (t *timeout) Set(text string) error {
	d, err := time.ParseDuration(text)
	if err != nil || d < 0 {
		return errors.New("write a time with a unit, such as 30s or 5m, or 0 for no limit")
	}
	*t = timeout(d)
	return nil
}

func (t *timeout) String() string { return time.Duration(*t).String() }

func (*timeout) Type() string { return "duration" }
