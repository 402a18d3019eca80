package engine

import (
	"context"

	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	"github.com/godwit-storage/godwit/node-agent/internal/replication"
)

func (e *Engine) runnerOf(volume VolumeID) *runner {
	id, err := volume.parse()
	if err != nil {
		return nil
	}
	e.mu.RLock()
	defer e.mu.RUnlock()
	return e.runners[id]
}

// Inspect lets look read the node's copy, primary or not, between two events. It
// fails with replication.ErrNotServing if no copy is in service.
func (e *Engine) Inspect(ctx context.Context, volume VolumeID, look func(*replica.Store) error) error {
	r := e.runnerOf(volume)
	if r == nil {
		return replication.ErrNotServing
	}
	return r.call(ctx, func(done func(error)) {
		if store := r.host.Store(); store == nil {
			done(replication.ErrNotServing)
		} else {
			done(look(store))
		}
	})
}

// Placed lists the volumes that are to have a copy on this node.
func (e *Engine) Placed() (placed []Assignment) {
	e.mu.RLock()
	defer e.mu.RUnlock()
	for id := range e.runners {
		if a := e.volumes[id]; a.Config.Placed(replication.Node(e.options.Node)) {
			placed = append(placed, a)
		}
	}
	return placed
}

// call runs start as an event, and waits until that has called done.
func (r *runner) call(ctx context.Context, start func(done func(error))) error {
	result := make(chan error, 1)
	if !r.mailbox.post(event{call: func() { start(func(err error) { result <- err }) }}) {
		return replication.ErrNotServing
	}
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
