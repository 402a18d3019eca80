package lockstep

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/godwit-storage/godwit/internal/call"
	api "github.com/godwit-storage/godwit/internal/lockstepapi"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	"github.com/godwit-storage/godwit/node-agent/internal/ioswitch"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// secondary is a secondary VM on this node. It lives in memory only, like its
// buffers: a VM that has none can neither commit nor take over.
type secondary struct {
	*Service
	vm    api.VM
	merge bool
	gate  gate

	// turn is held through each step, and guards the fields up to mu.
	turn      sync.Mutex
	stopMerge context.CancelFunc
	// The last checkpoint to have got so far.
	held, sealed, committed uint64
	// forked means that the copies hold this VM's own state.
	forked bool

	mu sync.Mutex
	// joined means that this node has heard that the volumes name the VM.
	joined bool
	disks  []heldDisk
	// io is set once the pair has started.
	io *ioswitch.Switch
	// The primary VM may run until lease after renewed. Once leaving, it is not renewed.
	lease   time.Duration
	renewed time.Time
	leaving bool
	// over is why the VM is a secondary no more.
	over error
}

type heldDisk struct {
	*ioswitch.Disk
	id engine.VolumeID
}

var errTookOver = errors.New("the secondary VM has taken over")

func (s *Service) openSecondary(ctx context.Context, o api.Opening, side Side) error {
	s.mu.Lock()
	b := s.secondaries[o.ID]
	if b == nil {
		b = &secondary{Service: s, vm: o.VM, merge: !o.NoEarlyMerge, stopMerge: func() {}}
		b.gate.route = routeReads
		s.secondaries[o.ID] = b
	}
	s.mu.Unlock()
	if b.hasJoined() {
		return nil
	}
	err := join(ctx, s.Registry, o.VM, side)
	if err == nil {
		err = s.awaitNamed(ctx, o.VM)
	}
	b.mu.Lock()
	b.joined = b.joined || err == nil
	joined := b.joined
	b.mu.Unlock()
	if !joined {
		b.end(err)
	}
	b.review()
	return err
}

func (b *secondary) hasJoined() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.joined
}

// review ends a secondary that its volumes no longer want.
func (b *secondary) review() {
	joined := b.hasJoined()
	volumes, err := b.volumes(b.vm)
	switch {
	case !joined:
	case errors.Is(err, ErrNoVolume):
		b.end(errors.New("one of its volumes has been deleted"))
	case slices.ContainsFunc(volumes, func(v Volume) bool { return !v.Pair.has(b.vm.ID) }):
		b.end(errors.New("the primary VM has gone on without it, or has ended"))
	case slices.ContainsFunc(volumes, func(v Volume) bool { return v.Config.Promote == b.node }):
		b.end(errors.New("an administrator has promoted its copy"))
	}
}

// end drops the buffers, and gives the copies back to the engine.
func (b *secondary) end(cause error) {
	b.turn.Lock()
	defer b.turn.Unlock()
	b.endInTurn(cause, routeHeld)
}

func (b *secondary) endInTurn(cause error, route route) {
	b.mu.Lock()
	io, disks, again := b.io, b.disks, b.over != nil
	if !again {
		b.over = cause
	}
	b.mu.Unlock()
	if again {
		return
	}
	b.gate.hold()
	b.stopMerge()
	if io != nil {
		io.Close()
		b.log.Info("the VM is no longer a secondary", "namespace", b.vm.Namespace, "volumes", b.vm.Volumes, "cause", cause)
	}
	b.unhold(disks)
	b.gate.open(route)
	b.Service.mu.Lock()
	delete(b.secondaries, b.vm.ID)
	b.Service.mu.Unlock()
	select {
	case b.ended <- struct{}{}:
	default:
	}
}

func (b *secondary) unhold(disks []heldDisk) {
	for _, d := range disks {
		// With no Host, nothing is held.
		_ = b.Engine.Visit(d.id, func(h *host.Host) error { h.Undivert(d.Disk); return nil })
	}
}

// running returns the switch of a pair that has started, unless the VM has to end.
func (b *secondary) running() (*ioswitch.Switch, error) {
	b.mu.Lock()
	io, err := b.io, b.over
	b.mu.Unlock()
	if err == nil && io != nil {
		// After a fork the switch is closed, and the copies are what counts.
		if err = io.Err(); errors.Is(err, ioswitch.ErrClosed) {
			err = nil
		} else if err != nil {
			go b.end(err)
		}
	}
	switch {
	case errors.Is(err, errTookOver):
		return nil, err
	case err != nil:
		return nil, call.Refuse(api.Lost, "the secondary VM has ended: %v", err)
	case io == nil:
		return nil, call.Refuse(api.NotReady, "the pair has not started")
	}
	return io, nil
}

func (b *secondary) status(primary Side) api.Status {
	status := api.Status{Phase: api.Paired, Partner: primary.VM, Contact: primary.Contact}
	switch io, err := b.running(); {
	case call.Reason(err) == api.NotReady:
		status.Phase = api.Joining
	case errors.Is(err, errTookOver):
		return api.Status{Phase: api.Alone}
	case err != nil:
		status.Phase, status.Message = api.Ended, err.Error()
	case io.Cut():
		status.Phase, status.Message = api.Split, ioswitch.ErrCut.Error()
	default:
		status.CheckpointWanted = io.CheckpointWanted()
	}
	return status
}

// renew promises not to take over for the length of a lease.
func (b *secondary) renew() (api.Status, error) {
	status := b.status(Side{})
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.leaving:
		return status, call.Refuse(api.Broken, "the secondary VM is taking over")
	case status.Phase == api.Ended:
		return status, call.Refuse(api.Broken, "%s", status.Message)
	}
	b.renewed, status.LeaseMilliseconds = time.Now(), b.lease.Milliseconds()
	return status, nil
}

// start holds each copy once it has all that the stopped primary VM has written.
func (b *secondary) start(ctx context.Context, o order) error {
	b.turn.Lock()
	defer b.turn.Unlock()
	if _, err := b.running(); call.Reason(err) != api.NotReady {
		return err
	}
	volumes, err := b.volumes(b.vm)
	if err != nil {
		return err
	} else if len(o.Heads) != len(volumes) || o.Lease < api.MinLease || o.Lease > api.MaxLease {
		return errors.New("the order to start does not fit the VM")
	}
	var held []heldDisk
	var disks []*ioswitch.Disk
	for i, v := range volumes {
		var d *ioswitch.Disk
		if d, err = b.holdCopy(ctx, v.ID, o.Heads[i]); d != nil {
			held, disks = append(held, heldDisk{d, v.ID}), append(disks, d)
		}
		if err != nil {
			ioswitch.New(disks).Close()
			b.unhold(held)
			err = fmt.Errorf("volume %s: %w", v.Name, err)
			b.endInTurn(err, routeHeld)
			return err
		}
	}
	io := ioswitch.New(disks)
	b.gate.hold()
	b.mu.Lock()
	b.io, b.disks, b.lease, b.renewed = io, held, o.Lease, time.Now()
	b.mu.Unlock()
	if b.merge {
		var merging context.Context
		merging, b.stopMerge = context.WithCancel(context.Background())
		go io.MergeEarly(merging)
	}
	b.gate.open(routeBuffers)
	b.log.Info("a secondary VM has started", "namespace", b.vm.Namespace, "volumes", b.vm.Volumes)
	return nil
}

func (b *secondary) holdCopy(ctx context.Context, id engine.VolumeID, head rep.Position) (d *ioswitch.Disk, err error) {
	var store *replica.Store
	hold := func(h *host.Host) error {
		if store = h.Store(); store == nil || store.State().Head.Epoch != head.Epoch {
			return errors.New("its copy has lost the primary")
		}
		if h.Secondary() != b.node || store.State().Head.Seq < head.Seq {
			return nil
		}
		var fresh *ioswitch.Disk
		fresh = ioswitch.NewDisk(string(id), store, func(use func(*replica.Store) error) error {
			return b.Engine.Visit(id, func(h *host.Host) error { return h.Diverted(fresh, use) })
		}, b.budget)
		err := h.Divert(fresh)
		if err == nil {
			d = fresh
		}
		return err
	}
	err = await(ctx, func() (bool, error) {
		err := b.Engine.Visit(id, hold)
		return d != nil, err
	})
	if err == nil {
		err = store.Log().Sync()
	}
	return d, err
}

// inTurn takes a step of checkpoint n, unless it has been taken.
func (b *secondary) inTurn(n uint64, last *uint64, step func(*ioswitch.Switch) error) error {
	b.turn.Lock()
	defer b.turn.Unlock()
	io, err := b.running()
	switch {
	case err != nil:
		return err
	case b.forked:
		return call.Refuse(api.Broken, "the secondary VM is taking over")
	case n == *last && n != 0:
		return nil
	case n != b.committed+1:
		return call.Refuse(api.Invalid, "the next checkpoint is number %d, not %d", b.committed+1, n)
	}
	if err = step(io); err == nil {
		*last = n
	}
	return err
}

func (b *secondary) seal(ctx context.Context, o order) error {
	return await(ctx, func() (bool, error) {
		err := b.inTurn(o.Checkpoint, &b.sealed, func(io *ioswitch.Switch) error { return io.Seal(o.Heads) })
		if errors.Is(err, ioswitch.ErrBehind) {
			return false, nil
		}
		return true, err
	})
}

func (b *secondary) prepare(n uint64) error {
	if n != 0 {
		return b.inTurn(n, &b.held, func(*ioswitch.Switch) error { b.gate.hold(); return nil })
	}
	b.turn.Lock()
	defer b.turn.Unlock()
	_, err := b.running()
	if call.Reason(err) == api.NotReady {
		b.gate.hold()
		return nil
	}
	return err
}

func (b *secondary) commit(n uint64) error {
	return b.inTurn(n, &b.committed, func(io *ioswitch.Switch) error {
		if b.held != n || b.sealed != n {
			return call.Refuse(api.Invalid, "both sides must prepare checkpoint %d before it is committed", n)
		}
		start := time.Now()
		if err := io.Commit(); err != nil {
			b.endInTurn(err, routeHeld)
			return call.Refuse(api.Lost, "commit checkpoint %d: %v", n, err)
		}
		b.gate.open(routeBuffers)
		b.metrics.checkpoints.Observe(time.Since(start).Seconds())
		return nil
	})
}
