package engine

import (
	"time"

	"github.com/google/uuid"

	"github.com/godwit-storage/godwit/node-agent/internal/throttle"
)

// limiterLocked returns what all of a volume's clients on this node share. It outlives
// them, so that one which reconnects does not start with a new burst.
func (e *Engine) limiterLocked(id uuid.UUID) *throttle.Limiter {
	if e.limiters[id] == nil {
		e.limiters[id] = new(throttle.Limiter)
		e.limitLocked(id)
	}
	return e.limiters[id]
}

// limitLocked brings a volume's limiter up to date. A volume that is forgotten, or
// whose engine is stopping, has no limit: what waits must reach it, to be served or failed.
func (e *Engine) limitLocked(id uuid.UUID) {
	switch limiter := e.limiters[id]; {
	case limiter == nil:
	case e.stopping:
		limiter.Set(throttle.Rates{})
	default:
		limiter.Set(e.volumes[id].Rates)
	}
}

// Throttled returns how many of a volume's requests have waited for its limits on this node, and for how long in all.
func (e *Engine) Throttled(volume VolumeID) (requests uint64, waited time.Duration) {
	id, err := volume.parse()
	e.mu.RLock()
	limiter := e.limiters[id]
	e.mu.RUnlock()
	if err != nil || limiter == nil {
		return 0, 0
	}
	return limiter.Totals()
}
