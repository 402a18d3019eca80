// Package meter counts requests and times them, with no lock and no allocation.
// All of it is safe for concurrent use.
package meter

import "sync/atomic"

// Bounds are the upper ends of a Histogram's buckets, in seconds. They run from a
// read of memory to well past a failover.
var Bounds = [...]float64{0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 10}

// Histogram counts durations. The zero value is empty.
type Histogram struct {
	counts [len(Bounds) + 1]atomic.Uint64
	// The unit lets the sum of deep queues grow for years.
	microseconds atomic.Uint64
}

// Observe adds a duration.
func (h *Histogram) Observe(seconds float64) {
	i := 0
	for i < len(Bounds) && seconds > Bounds[i] {
		i++
	}
	h.counts[i].Add(1)
	h.microseconds.Add(uint64(max(seconds, 0)*1e6 + 0.5))
}

// Durations is a reading of a Histogram.
type Durations struct {
	// Within counts the durations up to each of Bounds.
	Within  [len(Bounds)]uint64
	Count   uint64
	Seconds float64
}

// Read returns the present figures.
func (h *Histogram) Read() (d Durations) {
	for i := range h.counts {
		if d.Count += h.counts[i].Load(); i < len(Bounds) {
			d.Within[i] = d.Count
		}
	}
	d.Seconds = float64(h.microseconds.Load()) / 1e6
	return d
}
