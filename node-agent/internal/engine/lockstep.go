package engine

import (
	"context"

	"github.com/godwit-storage/godwit/node-agent/internal/host"
	"github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// Visit lets use work on a volume's Host between two events, and waits for that
// however long it takes. It fails with replication.ErrNotServing if there is none.
func (e *Engine) Visit(volume VolumeID, use func(*host.Host) error) error {
	r := e.runnerOf(volume)
	if r == nil {
		return replication.ErrNotServing
	}
	return r.call(context.Background(), func(done func(error)) {
		err := replication.ErrNotServing
		defer func() { done(err) }() // also after a panic
		err = use(r.host)
	})
}
