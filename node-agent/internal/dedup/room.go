package dedup

import (
	"context"

	"golang.org/x/sync/semaphore"
)

// A pass takes memory in step with its image, up to a bound, and weighs accordingly.
const (
	lightest, heaviest = 16 << 20, 256 << 20
	// heavyPasses may send at once, and as many may receive.
	heavyPasses = 3
)

// The rooms bound the memory of all of a process's passes. A sender enters before
// its hello and a receiver after it, so whoever is in receiving has a sender that
// can go on, and two sites cannot wait for each other.
var (
	sending   = semaphore.NewWeighted(heavyPasses * heaviest)
	receiving = semaphore.NewWeighted(heavyPasses * heaviest)
)

// enter waits for a place in a room, and keeps it until the pass ends.
func enter(waiting, pass context.Context, room *semaphore.Weighted, h hello) error {
	weight := min(max(h.size-h.from, lightest), heaviest)
	if room.Acquire(waiting, weight) != nil {
		return context.Cause(waiting)
	}
	context.AfterFunc(pass, func() { room.Release(weight) })
	return nil
}
