package controllers

import (
	"sync"
	"time"

	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// heartbeats records when each agent's lease was last seen to change, on this
// process's monotonic clock, so the agents' clocks do not matter. Silence counts
// from the start of the term at the earliest: nobody was listening before.
type heartbeats struct {
	start time.Time

	mu   sync.Mutex
	last map[string]heartbeat
}

type heartbeat struct {
	renewal time.Time // as the agent wrote it
	seen    time.Time // zero until there is evidence of life
}

func newHeartbeats(start time.Time) *heartbeats {
	return &heartbeats{start: start, last: map[string]heartbeat{}}
}

// observe notes a lease's renewal time, and reports whether its agent is alive.
func (h *heartbeats) observe(node string, renewal, now time.Time) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	beat, known := h.last[node]
	// A first sight shows no change, so it counts only if the clocks agree that it is fresh.
	if (known && !renewal.Equal(beat.renewal)) || (!known && now.Sub(renewal).Abs() < 2*kubeapi.LeaseRenewal) {
		beat.seen = now
	}
	beat.renewal = renewal
	h.last[node] = beat
	return now.Sub(beat.seen) < kubeapi.LeaseDuration
}

// silence is how long this term has heard nothing from a node.
func (h *heartbeats) silence(node string, now time.Time) time.Duration {
	h.mu.Lock()
	defer h.mu.Unlock()
	return min(now.Sub(h.start), now.Sub(h.last[node].seen))
}

// untilAway is how much longer a node must stay silent to be given up on. It is
// not positive for one that has been.
func (t *term) untilAway(node string) time.Duration {
	return max(t.ReplaceAfter, kubeapi.LeaseDuration) - t.heard.silence(node, time.Now())
}
