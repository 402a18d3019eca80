package main

import (
	"maps"
	"slices"
	"time"
)

// histogram counts latencies by their nanoseconds.
type histogram map[time.Duration]int64

func (h histogram) add(other histogram) {
	for latency, count := range other {
		h[latency] += count
	}
}

func (h histogram) count() (n int64) {
	for _, count := range h {
		n += count
	}
	return n
}

func (h histogram) p99() time.Duration {
	above := h.count() / 100
	for _, latency := range slices.Backward(slices.Sorted(maps.Keys(h))) {
		if above -= h[latency]; above < 0 {
			return latency
		}
	}
	return 0
}

// sample is the sum of the timed parts of one or more runs of fio.
type sample struct {
	requests, bytes    int64
	took               time.Duration
	latencies, flushes histogram
	machine            usage
	// last is the timed part of the last run.
	last span
	// compacting is for how much of the time a copy was being compacted, and
	// spaceBytes the size of the largest at the end.
	compacting time.Duration
	spaceBytes int64
}

func newSample() *sample { return &sample{latencies: histogram{}, flushes: histogram{}} }

func (s *sample) perSecond() float64      { return float64(s.requests) / s.took.Seconds() }
func (s *sample) bytesPerSecond() float64 { return float64(s.bytes) / s.took.Seconds() }
