package colo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"

	"github.com/godwit-storage/godwit/internal/ctxtime"
	api "github.com/godwit-storage/godwit/internal/lockstepapi"
)

func agentGone(err error) bool {
	return errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.EACCES)
}

// following is the secondary's time with its primary.
type following struct {
	*side
	link    link
	near    *net.UnixConn
	network plumbing
	// ready is closed by QEMU's first word. heard gets its last, once it can say no more.
	ready chan struct{}
	heard chan word
}

// follow runs the secondary VM, and returns nil once that has taken over.
func (s *side) follow(parent context.Context, listener net.Listener) (err error) {
	ctx, end := context.WithCancelCause(parent)
	defer end(nil)
	watching, stopWatching := context.WithCancel(ctx)
	defer stopWatching()
	unlessStopped := func(err error) {
		if watching.Err() == nil {
			end(err)
		}
	}
	go func() { unlessStopped(s.watchBuffers(watching)) }()
	// QEMU's monitor also waits while the primary's hangs in a checkpoint, and that must be found first.
	go func() { unlessStopped(s.keepPinging(watching, 3*s.Patience)) }()

	s.Log.Info("waiting for the primary", "address", s.Advertise)
	f := &following{side: s, network: plumbing{qemu: s.qemu}, ready: make(chan struct{}), heard: make(chan word, 1)}
	if f.link, err = s.accept(ctx, listener); err != nil {
		return err
	}
	defer f.link.close()
	silent := make(chan error, 1)
	go func() { silent <- beat(f.link[heartbeatChannel], s.Lease) }()
	left := s.qemu.next("COLO_EXIT")
	if err := f.begin(ctx, end); err != nil {
		return err
	}
	// While the primary's heart beats, it is for it to go on alone.
	for leaving := left; err == nil; {
		select {
		case <-leaving:
			leaving = nil
			cut(f.link[migrationChannel])
		case err = <-silent:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	s.Log.Warn("the pair has split", "cause", err)
	if err := f.settle(ctx, left); err != nil {
		return err
	}
	// From here on only Failover can say whether the VM has its disks.
	if stopWatching(); ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if err := insist(parent, s, api.Failover, s.vm); err != nil {
		return err
	}
	if err := f.takeOver(parent); err != nil {
		return fmt.Errorf("take over: %w", err)
	}
	s.Log.Info("the VM has taken over")
	return nil
}

// watchBuffers returns once the VM's buffers are gone.
func (s *side) watchBuffers(ctx context.Context) error {
	for {
		switch status, _, err := s.watch(ctx, callPatience); {
		case agentGone(err):
			return fmt.Errorf("the agent has ended, and the VM's buffers with it: %w", err)
		case err == nil && status.Phase == api.Ended:
			return fmt.Errorf("the secondary VM cannot go on: %s", status.Message)
		}
		if err := ctxtime.Wait(ctx, retryEvery); err != nil {
			return err
		}
	}
}

func (f *following) begin(ctx context.Context, end func(error)) (err error) {
	// QEMU starts the VM before it says so, and the disks are not the primary's until later.
	if err := api.Tell(ctx, f.agent, api.Prepare, api.Checkpoint{VM: f.vm}); err != nil {
		return err
	}
	if err := errors.Join(f.divertNetworks(ctx, &f.network, f.link), f.enableCOLO(ctx)); err != nil {
		return err
	}
	if f.near, err = f.qemu.connect(ctx, migrationSocket); err != nil {
		return err
	}
	if err := f.qemu.do(ctx, "migrate-incoming", object{"uri": "fd:" + migrationSocket}); err != nil {
		return err
	}
	far := f.link[migrationChannel]
	go func() {
		// However the stream ends, QEMU can still say how far it had come.
		_, _ = io.Copy(f.near, far)
		_ = f.near.CloseWrite()
	}()
	go func() {
		last, err := followWords(f.near, func(w word, checkpoint uint64) error {
			err := f.step(ctx, w, checkpoint)
			if err == nil {
				_ = w.send(far) // the disks must follow QEMU even so
			}
			return err
		})
		if !errors.Is(err, io.EOF) {
			end(err)
		}
		cut(far)
		f.heard <- last
	}()
	return nil
}

// step comes before the primary hears the word.
func (f *following) step(ctx context.Context, w word, checkpoint uint64) error {
	switch w {
	case wordReady:
		close(f.ready)
		f.Log.Info("the VM has arrived")
	case wordReply:
		// QEMU will start the VM on the new state without waiting for the commit.
		return api.Tell(ctx, f.agent, api.Prepare, api.Checkpoint{VM: f.vm, Number: checkpoint})
	case wordReceived:
		return api.Tell(ctx, f.agent, api.Commit, api.Checkpoint{VM: f.vm, Number: checkpoint})
	case wordLoaded:
		f.Log.Debug("checkpoint", "number", checkpoint)
	}
	return nil
}

// settle returns once the disks are at the same checkpoint as QEMU, which may have
// had the rest of one in its socket.
func (f *following) settle(ctx context.Context, left <-chan struct{}) error {
	f.link.close()
	if !isClosed(f.ready) {
		return errors.New("the primary has gone before the VM had arrived")
	}
	select {
	case <-left:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	// QEMU has said its last word by now. The reader gets what is left, and then the end.
	if err := f.near.CloseRead(); err != nil {
		return errors.Join(context.Cause(ctx), err)
	}
	if <-f.heard == wordReceived {
		return errors.Join(context.Cause(ctx), errors.New("QEMU could not load the last checkpoint"))
	}
	return nil
}

func (f *following) takeOver(ctx context.Context) error {
	// With the filters gone first, the network hears QEMU announce where the VM now is.
	if err := f.network.remove(ctx); err != nil {
		return err
	}
	if err := f.qemu.do(ctx, "x-colo-lost-heartbeat", nil); err != nil {
		return err
	}
	for {
		migration, err := f.qemu.status(ctx, "query-migrate")
		if err != nil || migration != "colo" {
			return err
		}
		if err := ctxtime.Wait(ctx, pollEvery); err != nil {
			return err
		}
	}
}
