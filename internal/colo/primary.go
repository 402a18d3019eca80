package colo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/godwit-storage/godwit/internal/ctxtime"
	api "github.com/godwit-storage/godwit/internal/lockstepapi"
)

const (
	migrationSocket = "lockstep-migration"
	// stallLeases is how long the migration stream may stand still while something is due on it.
	stallLeases = 5
)

// lead runs the VM that the world sees, until it must end.
func (s *side) lead(ctx context.Context) error {
	s.Log.Info("the VM runs alone, and waits for a secondary")
	for said := ""; ; {
		status, _, err := s.watch(ctx, callPatience)
		switch {
		case err != nil, status.Phase == api.Alone:
			err = nil // the VM's disks wait for the agent too
		case status.Phase == api.Joining:
			if status.Message != said {
				said = status.Message
				s.Log.Info("a secondary is joining", "waiting", said)
			}
		case status.Phase == api.Ready:
			err = s.pair(ctx, status)
		default:
			// What the agent has heard may be old. This asks the API server.
			err = insist(ctx, s, api.Failover, s.vm)
		}
		if err == nil {
			err = ctxtime.Wait(ctx, retryEvery)
		}
		if err != nil {
			return err
		}
	}
}

// watch also returns the time from which a lease counts.
func (s *side) watch(ctx context.Context, patience time.Duration) (api.Status, time.Duration, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	asked := sinceBoot()
	status, err := api.Ask(ctx, s.agent, api.Watch, s.vm)
	return status, asked, err
}

// pairing is the primary's time with one secondary.
type pairing struct {
	*side
	partner string
	link    link
	network plumbing
	// split ends it. The lease is still renewed, until the VM may go on alone.
	split context.CancelCauseFunc
	// renewing ends once it may.
	renewing context.Context
	tasks    sync.WaitGroup
	// due is the checkpoint for which the VM will have stopped when QEMU next sends.
	due atomic.Uint64
	// stall splits a pair whose secondary is alive but stuck, and may be keeping the VM stopped.
	stall *time.Timer
}

// pair keeps a secondary in step for as long as it can, and returns nil once the VM goes on alone.
func (s *side) pair(ctx context.Context, status api.Status) error {
	together, split := context.WithCancelCause(ctx)
	renewing, stopRenewing := context.WithCancel(ctx)
	defer stopRenewing()
	p := &pairing{side: s, partner: status.Partner, network: plumbing{qemu: s.qemu}, split: split, renewing: renewing}
	left := s.qemu.next("COLO_EXIT")
	if err := p.begin(together, status.Contact); err != nil {
		split(err)
	}
	// The link's heartbeats go on until the verdict, so that the secondary does not race for it.
	defer p.link.close()
	select {
	case <-left:
		split(errors.New("QEMU has left COLO"))
	case <-together.Done():
	}
	if p.link != nil {
		p.link[migrationChannel:].close()
	}
	cause := context.Cause(together)
	if !errors.Is(cause, errHung) {
		// A QEMU that has died must not take the VM from the secondary.
		if err := s.ping(ctx, s.Patience); errors.Is(err, errHung) {
			cause = err
		} else if err != nil {
			return p.leave(ctx, err)
		}
	}
	s.Log.Warn("the pair has split", "cause", cause)
	if errors.Is(cause, errHung) {
		stopRenewing()
		p.link.close()
		// The secondary goes first. If it cannot, this VM is the better chance.
		if err := ctxtime.Wait(ctx, s.Patience+2*s.Lease); err != nil {
			return err
		}
	}
	giveWay := time.AfterFunc(s.Patience, p.link.close)
	err := insist(ctx, s, api.Failover, s.vm)
	giveWay.Stop()
	if err != nil {
		return err
	}
	stopRenewing()
	p.tasks.Wait()
	s.hasHeir.Store(false)
	s.lease.free()
	if err := p.resume(ctx, left); err != nil {
		return fmt.Errorf("go on alone: %w", err)
	}
	s.Log.Info("the VM goes on alone")
	return nil
}

// leave ends the secondary too if the guest has powered off. That comes before the link closes.
func (p *pairing) leave(ctx context.Context, cause error) error {
	if (errors.Is(cause, errMonitorClosed) || errors.Is(cause, errExited)) && p.qemu.wasPoweredOff() {
		p.closeDisks(ctx)
	}
	return cause
}

func (p *pairing) begin(ctx context.Context, contact string) (err error) {
	if p.link, err = p.dial(ctx, contact); err != nil {
		return err
	}
	go func() { p.split(beat(p.link[heartbeatChannel], p.Lease)) }()
	if err := errors.Join(p.enableCOLO(ctx), p.askCheckpoint(ctx)); err != nil {
		return err
	}
	near, err := p.qemu.connect(ctx, migrationSocket)
	if err != nil {
		return err
	}
	far := p.link[migrationChannel]
	p.stall = time.AfterFunc(stallLeases*p.Lease, func() { p.split(errors.New("the migration stream has stalled")) })
	p.tasks.Go(func() { p.split(p.carryState(ctx, far, near)) })
	p.tasks.Go(func() {
		_, err := followWords(far, func(w word, checkpoint uint64) error {
			switch w {
			case wordReady:
				if err := p.start(ctx); err != nil {
					return err
				}
			case wordReply:
				p.due.Store(checkpoint)
			}
			if w == wordReady || w == wordLoaded {
				p.stall.Reset(p.Interval + stallLeases*p.Lease)
			} else {
				p.stall.Reset(stallLeases * p.Lease)
			}
			return w.send(near)
		})
		p.split(err)
	})
	p.Log.Info("sending the VM to the secondary")
	return p.qemu.do(ctx, "migrate", object{"uri": "fd:" + migrationSocket})
}

// askCheckpoint sets the interval, which in COLO also starts a checkpoint at once.
func (p *pairing) askCheckpoint(ctx context.Context) error {
	return p.qemu.do(ctx, "migrate-set-parameters", object{"x-checkpoint-delay": p.Interval.Milliseconds()})
}

// carryState sends on a checkpoint's state only once the secondary's node has its writes.
func (p *pairing) carryState(ctx context.Context, far io.Writer, near io.Reader) error {
	for data := make([]byte, 256<<10); ; {
		n, err := near.Read(data)
		p.stall.Reset(stallLeases * p.Lease)
		if due := p.due.Swap(0); err == nil && due != 0 {
			err = api.Tell(ctx, p.agent, api.Prepare, api.Checkpoint{VM: p.vm, Number: due})
		}
		if err == nil {
			_, err = far.Write(data[:n])
		}
		if err != nil {
			return fmt.Errorf("send the VM's state: %w", err)
		}
	}
}

// start runs while QEMU keeps the VM stopped.
func (p *pairing) start(ctx context.Context) error {
	if err := p.compareNetworks(ctx, &p.network, p.link, p.split); err != nil {
		return err
	}
	// Even after an error the pair may have started.
	p.hasHeir.Store(true)
	p.lease.bind(sinceBoot(), p.Lease)
	err := api.Tell(ctx, p.agent, api.Start, api.Starting{VM: p.vm, Partner: p.partner, LeaseMilliseconds: p.Lease.Milliseconds()})
	if err != nil {
		return err
	}
	go p.renew()
	go func() { p.split(p.keepPinging(ctx, p.Patience)) }()
	p.Log.Info("the VM is paired")
	return nil
}

// renew keeps the lease, and passes on what the secondary's agent wants.
func (p *pairing) renew() {
	var asking atomic.Bool
	for ctxtime.Wait(p.renewing, min(p.Lease/beatsPerLease, 50*time.Millisecond)) == nil {
		status, asked, err := p.watch(p.renewing, p.Lease)
		if err == nil && status.Partner == p.partner {
			p.lease.renew(asked, time.Duration(status.LeaseMilliseconds)*time.Millisecond)
		}
		switch {
		case err != nil:
			p.split(fmt.Errorf("renew the lease: %w", err))
		case status.Phase != api.Paired:
			p.split(fmt.Errorf("the agent says %s: %s", status.Phase, status.Message))
		case status.CheckpointWanted && asking.CompareAndSwap(false, true):
			go func() {
				defer asking.Store(false)
				_ = p.askCheckpoint(p.renewing) // ping finds out
			}()
		}
	}
}

// resume takes QEMU out of COLO, or out of the migration that led there. Its stream is closed.
func (p *pairing) resume(ctx context.Context, left <-chan struct{}) error {
	if err := p.network.remove(ctx); err != nil {
		return err
	}
	for told := false; ; time.Sleep(pollEvery) {
		migration, err := p.qemu.status(ctx, "query-migrate")
		if err != nil || slices.Contains([]string{"", "failed", "cancelled", "completed"}, migration) {
			return err
		}
		// Between checkpoints QEMU does not look at its stream. At its start it would not hear the command.
		vm, err := p.qemu.status(ctx, "query-status")
		if err == nil && !told && migration == "colo" && (vm == "running" || isClosed(left)) {
			told, err = true, p.qemu.do(ctx, "x-colo-lost-heartbeat", nil)
		}
		if err != nil {
			return err
		}
	}
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
