package main

import (
	"context"
	"fmt"
	"time"

	"github.com/godwit-storage/godwit/hack/internal/bench"
)

// readRates are of sequential reads, in MiB/s.
type readRates struct{ cold, warm []float64 }

func measureRegain(ctx context.Context, l *lab) ([]bench.Figure, error) {
	var first, once, later readRates
	for range l.Runs {
		v, err := l.filledVolume(ctx, 2)
		if err != nil {
			return nil, err
		}
		// This leaves no garbage beside live data.
		eachBlockOnce := func(ctx context.Context) error {
			_, err := l.pass(ctx, v.direct(), job{options: []string{"--rw=randwrite", "--bs=4k", "--iodepth=32", "--end_fsync=1"}})
			v.written = time.Now()
			return err
		}
		for _, step := range []func(context.Context) error{first.of(v), eachBlockOnce, l.quiet, once.of(v), v.churn, l.quiet, later.of(v), v.remove} {
			if err := step(ctx); err != nil {
				return nil, err
			}
		}
	}
	return []bench.Figure{
		regained("warm", first.warm, later.warm), regained("cold", first.cold, later.cold),
		regained("each block once, warm", first.warm, once.warm), regained("each block once, cold", first.cold, once.cold),
	}, nil
}

// of returns a step that reads a volume once from the disk, and then twice from the cache.
func (r *readRates) of(v *volume) func(context.Context) error {
	return func(ctx context.Context) error {
		if err := v.dropCache(ctx); err != nil {
			return err
		}
		cold, err := v.lab.pass(ctx, v.direct(), seqRead)
		if err != nil {
			return err
		}
		warm, err := v.lab.pass(ctx, v.direct(), seqRead, "--loops=2")
		if err != nil {
			return err
		}
		r.cold, r.warm = append(r.cold, seqRead.rate(cold)), append(r.warm, seqRead.rate(warm))
		return cold.requireCold()
	}
}

func regained(cache string, first, later []float64) bench.Figure {
	return bench.MedianOf(percentages(later, first), "seq-read after compaction / first, "+cache, bench.AtLeast(70), "%",
		fmt.Sprintf("%.0f MiB/s once overwritten at random and settled, against %.0f after a sequential fill", bench.Median(later), bench.Median(first)))
}

func percentages(parts, wholes []float64) (shares []float64) {
	for i, part := range parts {
		shares = append(shares, 100*part/wholes[i])
	}
	return shares
}
