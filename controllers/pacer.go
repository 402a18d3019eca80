package controllers

import (
	"maps"
	"sync"
	"time"

	"k8s.io/apimachinery/pkg/types"
)

// failurePause separates a volume's attempts to rebuild a failed copy. On a
// broken disk each new copy fails at once, and would be retried without rest.
const failurePause = 30 * time.Second

// pacer spaces each object's attempts at something.
type pacer struct {
	pause time.Duration

	mu   sync.Mutex
	last map[types.UID]time.Time
}

// wait is how long until the object may try again. It is not positive if it may now.
func (p *pacer) wait(object types.UID, now time.Time) time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.last[object].Add(p.pause).Sub(now)
}

func (p *pacer) record(object types.UID, now time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.last == nil {
		p.last = map[types.UID]time.Time{}
	}
	maps.DeleteFunc(p.last, func(_ types.UID, at time.Time) bool { return now.Sub(at) > p.pause })
	p.last[object] = now
}

// sooner returns the shorter of two delays, where one that is not positive means never.
func sooner(a, b time.Duration) time.Duration {
	if a <= 0 || b <= 0 {
		return max(a, b, 0)
	}
	return min(a, b)
}
