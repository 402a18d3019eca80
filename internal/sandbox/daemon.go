package sandbox

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	// readyTimeout is generous because a busy machine is no reason to fail.
	readyTimeout = 90 * time.Second
	failureLines = 20
)

var errExited = errors.New("the process exited")

// daemon is a process, the way to start it and the way to tell that it works.
type daemon struct {
	process
	// command is called only when the process does not exist.
	command func(context.Context) (*exec.Cmd, error)
	ready   func(context.Context) error
}

// start launches the daemons that are not running, and waits until all are ready.
func (s *Sandbox) start(ctx context.Context, daemons ...daemon) error {
	ctx, cancel := context.WithTimeoutCause(ctx, readyTimeout, fmt.Errorf("not ready after %v", readyTimeout))
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)
	for _, d := range daemons {
		group.Go(func() error {
			if err := s.launch(ctx, d); err != nil {
				return err
			}
			err := Poll(ctx, func() error {
				if !d.running() {
					return hopeless{errExited}
				}
				return d.ready(ctx)
			})
			if err != nil {
				return fmt.Errorf("%s: %w\n%s", d.name, err, d.logTail(failureLines))
			}
			return nil
		})
	}
	return group.Wait()
}

func (s *Sandbox) launch(ctx context.Context, d daemon) error {
	if d.running() {
		return nil
	}
	// A predecessor that was killed a moment ago still holds its locks.
	if err := kill(d.process); err != nil {
		return err
	}
	cmd, err := d.command(ctx)
	if host, ok := s.options.Hosts[d.name]; ok && err == nil {
		err = host.Enter(cmd)
	}
	if err != nil {
		return fmt.Errorf("start %s: %w", d.name, err)
	}
	cmd.Dir = d.dir
	return d.launch(cmd, s.options)
}
