package engine

import (
	"context"
	"fmt"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// watchLag is how long Open waits to hear of a volume that its caller already knows.
const watchLag = time.Second

// device is one client of a volume's attachment.
type device struct {
	runner *runner
	client replication.Client
}

// Open implements blockio.Catalog. It does not wait for the volume to have a primary.
func (e *Engine) Open(ctx context.Context, name string) (blockio.Device, error) {
	ctx, cancel := context.WithTimeout(ctx, watchLag)
	defer cancel()
	for {
		e.mu.Lock()
		id, known := e.exports[name]
		if !known {
			assigned := e.assigned
			e.mu.Unlock()
			select {
			case <-assigned:
				continue
			case <-ctx.Done():
				return nil, fmt.Errorf("%q: %w", name, blockio.ErrNotFound)
			}
		}
		r := e.runnerLocked(id)
		if r == nil {
			e.mu.Unlock()
			return nil, blockio.ErrShutdown
		}
		joined := make(chan replication.Client, 1)
		r.do(func() { joined <- r.host.Join() })
		e.mu.Unlock()
		return &device{r, <-joined}, nil
	}
}

// Size implements blockio.Device.
func (d *device) Size() int64 { return d.runner.size.Load() }

// Submit implements blockio.Device.
func (d *device) Submit(r *blockio.Request) {
	if !d.runner.mailbox.post(event{client: d.client, request: r}) {
		r.Data = nil
		r.Done(r, blockio.ErrShutdown)
	}
}

// Close implements blockio.Device.
func (d *device) Close() { d.runner.do(func() { d.runner.host.Leave(d.client) }) }
