package lockstep

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	api "github.com/godwit-storage/godwit/internal/lockstepapi"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
)

// failover takes over. The disks are durable before the verdict, so that it never
// makes a member of a copy that lacks them; and they stay held until it is known,
// so that no catch-up replaces them.
func (b *secondary) failover(ctx context.Context) error {
	start := time.Now()
	leaseEnds, err := b.fork()
	if errors.Is(err, errTookOver) {
		return nil
	} else if err != nil {
		return err
	}
	waited := max(0, time.Until(leaseEnds))
	if !ctxtime.Sleep(ctx, waited) {
		return ctx.Err()
	}
	won, err := part(ctx, b.Registry, b.vm.Namespace, b.vm.Volumes, b.vm.ID, b.stillHeld())
	if err == nil && won {
		err = b.awaitAll(ctx, b.vm, func(v Volume) bool { return v.Pair.Primary.VM == b.vm.ID })
	}
	if err != nil {
		return err
	}
	b.turn.Lock()
	defer b.turn.Unlock()
	if !won {
		b.endInTurn(errors.New("the primary VM has gone on without it, or a copy here has failed"), routeHeld)
	}
	b.endInTurn(errTookOver, routeVolume)
	if !errors.Is(b.over, errTookOver) {
		return call.Refuse(api.Lost, "the secondary VM has ended: %v", b.over)
	}
	b.metrics.failovers.Observe((time.Since(start) - waited).Seconds())
	return nil
}

// stillHeld reports whether every copy has stayed in service since the start.
func (b *secondary) stillHeld() bool {
	return !slices.ContainsFunc(b.disks, func(d heldDisk) bool {
		return b.Engine.Visit(d.id, func(h *host.Host) error { return h.Diverted(d.Disk, func(*replica.Store) error { return nil }) }) != nil
	})
}

// fork stops renewing the lease, and makes the SVM buffers durable.
func (b *secondary) fork() (leaseEnds time.Time, err error) {
	b.turn.Lock()
	defer b.turn.Unlock()
	io, err := b.running()
	if call.Reason(err) == api.NotReady {
		b.endInTurn(err, routeHeld)
		return leaseEnds, call.Refuse(api.Lost, "the pair had not started")
	} else if err != nil {
		return leaseEnds, err
	}
	b.mu.Lock()
	// The margin covers clocks that run at different rates.
	b.leaving, leaseEnds = true, b.renewed.Add(b.lease+b.lease/16)
	b.mu.Unlock()
	if b.forked {
		return leaseEnds, nil
	}
	b.gate.hold()
	if err := io.Failover(); err != nil {
		b.endInTurn(err, routeHeld)
		return leaseEnds, call.Refuse(api.Lost, "store the secondary VM's writes: %v", err)
	}
	b.forked = true
	return leaseEnds, nil
}
