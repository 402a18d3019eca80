package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
)

const (
	pauseVolumeMiB = 48
	probeEvery     = 2 * time.Millisecond
	// The busy guest writes at twice the link's rate, in writers requests of writeBlocks each.
	busyRate    = 2 * linkRate
	writers     = 4
	writeBlocks = 4
)

func measurePause(ctx context.Context, b *bench.Bench) ([]bench.Figure, error) {
	s, err := startSites(ctx, b, longLink)
	if err != nil {
		return nil, err
	}
	target := bench.AtMost(bench.Milliseconds(100*time.Millisecond + 2*roundTrip))
	var figures []bench.Figure
	for _, guest := range []string{"idle", "busy"} {
		var seen, reported, rates []float64
		for run := range b.Runs {
			p, err := s.pause(ctx, fmt.Sprint(guest, "-", run), guest == "busy")
			if err != nil {
				return figures, fmt.Errorf("%s guest: %w", guest, err)
			}
			seen, reported, rates = append(seen, bench.Milliseconds(p.slowest)), append(reported, bench.Milliseconds(p.reported)), append(rates, p.rate/1e6)
		}
		detail := fmt.Sprintf("the slowest request of the whole migration, its trip to the far site included; status.pause has %.0f ms", bench.Median(reported))
		if guest == "busy" {
			detail += fmt.Sprintf("; the guest wrote %.1f MB/s before the switch", bench.Median(rates))
		}
		figures = append(figures, bench.WorstOf(seen, "pause, "+guest+" guest", target, "ms", detail))
	}
	return figures, nil
}

type paused struct {
	slowest, reported time.Duration
	// rate is the bytes a second that the guest wrote until it was first held.
	rate float64
}

// guest times requests until it is stopped.
type guest struct {
	errgroup.Group
	stop atomic.Bool

	mu      sync.Mutex
	slowest time.Duration
	// written counts bytes until held, which is when the first request began that took a round trip.
	written int64
	held    time.Time
}

// repeat keeps to a pace, and makes up for at most bench.Slack.
func (g *guest) repeat(every time.Duration, bytes int64, request func() error) {
	g.Go(func() error {
		for next := time.Now(); !g.stop.Load(); next = next.Add(every) {
			if oldest := time.Now().Add(-bench.Slack); next.Before(oldest) {
				next = oldest
			}
			time.Sleep(time.Until(next))
			start := time.Now()
			if err := request(); err != nil {
				return err
			}
			g.note(start, bytes)
		}
		return nil
	})
}

func (g *guest) note(start time.Time, bytes int64) {
	took := time.Since(start)
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.slowest = max(g.slowest, took); !g.held.IsZero() {
		return
	}
	if g.written += bytes; took >= roundTrip {
		g.held = start
	}
}

func (s *sites) pause(ctx context.Context, name string, busy bool) (p paused, err error) {
	subject, err := s.Near.NewSubject(ctx, name, pauseVolumeMiB*mib)
	if err != nil {
		return p, err
	}
	if err := subject.Fill(pauseVolumeMiB); err != nil {
		return p, err
	}
	g, start, model := &guest{}, time.Now(), subject.Model
	// An idle guest feels no pause, so a probe writes one block again and again.
	g.repeat(probeEvery, 0, func() error { return model.Write(subject.Disk, 0, 1) })
	const writeBytes = writeBlocks * workload.BlockSize
	for writer := 0; busy && writer < writers; writer++ {
		g.repeat(time.Second*writers*writeBytes/busyRate, writeBytes, func() error {
			// Writers share no block, so the order of its writes is known.
			stripe := 1 + rand.IntN(model.Blocks()/writeBlocks/writers-1)
			return model.Write(subject.Disk, (stripe*writers+writer)*writeBlocks, writeBlocks)
		})
	}
	o, err := s.migrate(ctx, name)
	g.stop.Store(true)
	if err := errors.Join(err, g.Wait(), subject.Disk.Flush(), subject.Disk.Close()); err != nil {
		return p, err
	}
	if o.Status.Pause == nil || g.held.IsZero() {
		return p, errors.New("the migration completed with no pause in its status, or the guest's I/O never crossed the link")
	}
	p = paused{g.slowest, o.Status.Pause.Duration, float64(g.written) / g.held.Sub(start).Seconds()}
	if busy && p.rate <= linkRate {
		return p, fmt.Errorf("it wrote only %.1f MB/s, which the link can carry", p.rate/1e6)
	}
	far, err := s.Far.AwaitVolume(ctx, name, sandbox.Healthy)
	if err != nil {
		return p, err
	}
	disk, err := s.Far.Open(ctx, far.Status.Primary, name)
	if err != nil {
		return p, err
	}
	return p, errors.Join(model.Verify(disk), disk.Close(), s.forget(ctx, o))
}
