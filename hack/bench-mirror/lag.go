package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
)

const (
	// halfRate is the writes per second whose data is half of what the link carries.
	halfRate   = linkRate / 2 / workload.BlockSize
	queueDepth = 8
	stampEvery = 10 * time.Millisecond
)

func measureLag(ctx context.Context, b *bench.Bench) ([]bench.Figure, error) {
	p, err := startPair(ctx, b, "")
	if err != nil {
		return nil, err
	}
	before, err := p.Sent()
	if err != nil {
		return nil, err
	}
	start := time.Now()
	load := p.Model.Start(bench.Pace(p.Disk, halfRate), queueDepth)
	lags, err := p.lags(ctx, bench.Scaled(3000, 200))
	stats, loadErr := load.Stop()
	seconds := time.Since(start).Seconds()
	after, sentErr := p.Sent()
	if err := errors.Join(err, loadErr, sentErr); err != nil {
		return nil, err
	}
	return []bench.Figure{{
		Name: "p99 lag at half the link's rate", Value: bench.P99(lags), Target: bench.AtMost(1), Unit: "s",
		Detail: fmt.Sprintf("median %.2f s, worst %.2f s; from issuing each of %d stamped writes in %.0f s until a read of the far copy shows it",
			bench.Median(lags), slices.Max(lags), len(lags), seconds),
	}, {
		// A guest that fell behind would flatter the lag.
		Name: "the guest's writes meanwhile / the link's rate", Value: 100 * float64(stats.Writes) * workload.BlockSize / seconds / linkRate,
		Target: bench.AtLeast(49), Unit: "%",
		Detail: fmt.Sprintf("random, incompressible 4 KiB writes with flushes; the link carried %.1f%% of its rate", 100*float64(after-before)/seconds/linkRate),
	}}, p.verify(ctx)
}

// lags writes the volume's first stamps, and returns the seconds that each took to arrive.
func (p *pair) lags(ctx context.Context, count int) ([]float64, error) {
	var issued, arrived []time.Time
	both, ctx := errgroup.WithContext(ctx)
	both.Go(func() error {
		for range count {
			issued = append(issued, time.Now())
			if err := errors.Join(p.stamp(), ctxtime.Wait(ctx, stampEvery)); err != nil {
				return err
			}
		}
		return nil
	})
	both.Go(func() error {
		for len(arrived) < count {
			seen, err := p.farStamp()
			for now := time.Now(); len(arrived) < min(int(seen), count); {
				arrived = append(arrived, now)
			}
			if err := errors.Join(err, ctxtime.Wait(ctx, stampEvery)); err != nil {
				return fmt.Errorf("after stamp %d at the far copy: %w", len(arrived), err)
			}
		}
		return nil
	})
	if err := both.Wait(); err != nil {
		return nil, err
	}
	lags := make([]float64, count)
	for i := range lags {
		lags[i] = arrived[i].Sub(issued[i]).Seconds()
	}
	return lags, nil
}
