package engine

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	"github.com/godwit-storage/godwit/node-agent/internal/replication"
	"github.com/godwit-storage/godwit/node-agent/internal/throttle"
)

// watchLag is how long Open waits to hear of a volume that its caller already knows.
const watchLag = time.Second

// device is one client of a volume's attachment.
type device struct {
	runner  *runner
	client  *host.Client
	limiter *throttle.Limiter
}

// Open implements blockio.Catalog. It does not wait for the volume to have a primary.
func (e *Engine) Open(ctx context.Context, name string) (blockio.Device, error) {
	ctx, cancel := context.WithTimeout(ctx, watchLag)
	defer cancel()
	d, err := e.open(ctx, replication.Unrestricted, func() uuid.UUID { return e.exports[name] })
	if err != nil && ctx.Err() != nil {
		err = fmt.Errorf("%q: %w", name, blockio.ErrNotFound)
	}
	return d, err
}

// OpenGrant opens a volume under a grant, once the volume has been assigned. I/O
// waits until the primary knows of the grant, and fails once it is revoked.
func (e *Engine) OpenGrant(ctx context.Context, volume string, grant uint64) (blockio.Device, error) {
	id, err := VolumeID(volume).parse()
	if err != nil {
		return nil, err
	}
	return e.open(ctx, replication.Grant(grant), func() uuid.UUID { return id })
}

// Opened reports whether a volume has a client on this node, or changes of one that are not yet synced.
func (e *Engine) Opened(ctx context.Context, volume VolumeID) (bool, error) {
	r := e.runnerOf(volume)
	if r == nil {
		return false, nil
	}
	var attached atomic.Bool
	err := r.call(ctx, func(done func(error)) {
		attached.Store(r.host.Attached())
		done(nil)
	})
	return attached.Load(), err
}

// open waits for the volume that find names. find is called with the lock held.
func (e *Engine) open(ctx context.Context, grant replication.Grant, find func() uuid.UUID) (blockio.Device, error) {
	for {
		e.mu.Lock()
		if _, known := e.volumes[find()]; known {
			break
		}
		assigned := e.assigned
		e.mu.Unlock()
		select {
		case <-assigned:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	r := e.runnerLocked(find())
	if r == nil {
		e.mu.Unlock()
		return nil, blockio.ErrShutdown
	}
	joined := make(chan *host.Client, 1)
	r.do(func() { joined <- r.host.Join(grant) })
	limiter := e.limiterLocked(r.id)
	e.mu.Unlock()
	return &device{r, <-joined, limiter}, nil
}

// Size implements blockio.Device.
func (d *device) Size() int64 { return d.runner.size.Load() }

// ReadOnly implements blockio.Protected.
func (d *device) ReadOnly() bool {
	e := d.runner.engine
	e.mu.RLock()
	defer e.mu.RUnlock()
	return e.volumes[d.runner.id].ReadOnly
}

// Submit implements blockio.Device.
func (d *device) Submit(r *blockio.Request) {
	if !d.limiter.Hold(d, r) {
		d.Pass(r)
	}
}

// Pass implements throttle.Client.
func (d *device) Pass(r *blockio.Request) {
	if !d.runner.mailbox.post(event{client: d.client, request: r}) {
		shutOut(r)
	}
}

// Close implements blockio.Device.
func (d *device) Close() {
	d.runner.do(func() { d.runner.host.Leave(d.client) })
	for _, r := range d.limiter.Withdraw(d) {
		shutOut(r)
	}
}

func shutOut(r *blockio.Request) {
	if r.Op == blockio.Write {
		r.Data.Release()
	}
	r.Data = nil
	r.Done(r, blockio.ErrShutdown)
}
