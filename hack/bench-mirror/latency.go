package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/ctxtime"
)

// memoryDir keeps the far site's syncs off the guest's disk.
const memoryDir = "/dev/shm"

// measureLatency compares twice. In use, the far site and the link have machines of
// their own, so the verdict is on the second time, when they get only idle cores.
func measureLatency(ctx context.Context, b *bench.Bench) ([]bench.Figure, error) {
	p, err := startPair(ctx, b, memoryDir)
	if err != nil {
		return nil, err
	}
	plain, err := newSubject(ctx, b, "plain")
	if err != nil {
		return nil, err
	}
	shared, err := compareLatency(ctx, b, p, plain, "far site on the same cores", bench.Target{})
	if err != nil {
		return nil, err
	}
	pids := []int{p.Link.Pid()}
	for _, name := range p.Far.Names() {
		pids = append(pids, p.Far.Pid(name))
	}
	if err := bench.YieldCores(pids...); err != nil {
		return nil, err
	}
	apart, err := compareLatency(ctx, b, p, plain, "far site on idle cores", bench.AtMost(1.1))
	if err != nil {
		return nil, err
	}
	return append(shared, apart...), p.verify(ctx)
}

// compareLatency gives the same load in turns to a mirrored volume and to its
// unmirrored neighbour, and lets the mirror come to rest in between.
func compareLatency(ctx context.Context, b *bench.Bench, p *pair, plain *bench.Subject, arrangement string, target bench.Target) ([]bench.Figure, error) {
	// The machine drifts by more than the target allows, so the spells are short and many.
	spell, runs := time.Second, bench.Scaled(4, 1)*b.Runs
	subjects := [2]*bench.Subject{plain, p.Subject}
	// spells has the latencies of each spell, by subject.
	var spells [2][][]float64
	for run := range runs {
		for turn := range subjects {
			// Neither is always first, in case the machine drifts.
			which := (run + turn) % 2
			disk := bench.Pace(subjects[which].Disk, halfRate)
			load := subjects[which].Model.Start(disk, queueDepth)
			err := errors.Join(ctxtime.Wait(ctx, spell), load.Advance(ctx, 1))
			_, loadErr := load.Stop()
			// A volume that rested for two spells would tidy its log, at the other's expense.
			if err := errors.Join(err, loadErr, plain.Model.Write(plain.Disk, 0, 1), p.level(ctx)); err != nil {
				return nil, err
			}
			spells[which] = append(spells[which], disk.Latencies())
		}
	}
	ratio := func(name string, statistic func([]float64) float64, target bench.Target) bench.Figure {
		var without, with, ratios, rates []float64
		for run := range runs {
			without, with = append(without, statistic(spells[0][run])), append(with, statistic(spells[1][run]))
			ratios, rates = append(ratios, with[run]/without[run]), append(rates, float64(len(spells[1][run]))/spell.Seconds())
		}
		return bench.MedianOf(ratios, name+" latency ratio, "+arrangement, target, "x",
			fmt.Sprintf("%.3f ms mirrored and %.3f ms not, in alternating spells of %v at %.0f writes of 4 KiB a second",
				bench.Median(with), bench.Median(without), spell, bench.Median(rates)))
	}
	return []bench.Figure{
		ratio("median", bench.Median, target),
		ratio("mean", mean, target),
		ratio("p99", bench.P99, bench.Target{}),
	}, nil
}

func mean(samples []float64) float64 {
	var sum float64
	for _, sample := range samples {
		sum += sample
	}
	return sum / float64(len(samples))
}
