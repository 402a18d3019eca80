package farcopy

import (
	"context"
	"time"

	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
)

const leasePoll = 20 * time.Millisecond

// Lease keeps a primary that may have been deposed from acting on the far copy,
// where it would undo its successor's work. It is for one goroutine.
type Lease struct {
	Reign *engine.Reign
	until time.Time
}

// Await returns once no successor can be serving.
func (l *Lease) Await(ctx context.Context) error {
	for asked := time.Now(); !asked.Before(l.until); asked = time.Now() {
		var left time.Duration
		if err := l.Reign.Inspect(func(h *host.Host) { left = h.Lease() }); err != nil {
			return err
		}
		if l.until = asked.Add(min(left, time.Second)); left > 0 {
			continue
		}
		if err := ctxtime.Wait(ctx, leasePoll); err != nil {
			return err
		}
	}
	// A primary that hands over gives up what is left of its lease.
	return context.Cause(l.Reign.Context)
}
