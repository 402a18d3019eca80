package main

import (
	"context"
	"fmt"

	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/sandbox/relay"
)

// alignedWire is what the application's image took, once a benchmark has moved it.
var alignedWire int64

func measureBytes(ctx context.Context, b *bench.Bench) ([]bench.Figure, error) {
	s, err := newStage(ctx, b, relay.Shape{})
	if err != nil {
		return nil, err
	}
	shifted, err := s.move(ctx, "sector-63", s.app.atSector63())
	if err != nil {
		return nil, err
	}
	// Or the next would find its blocks there.
	if err := s.forget(ctx, shifted.outcome); err != nil {
		return nil, err
	}
	aligned, err := s.move(ctx, "aligned", s.app)
	if err != nil {
		return nil, err
	}
	alignedWire = aligned.wire
	ratio := float64(shifted.wire) / float64(aligned.wire)
	figures := []bench.Figure{
		{Name: "application image, bytes on the link", Value: megabytes(aligned.wire), Unit: "MB", Detail: aligned.String()},
		{Name: "at sector 63, difference from aligned", Value: 100 * max(ratio-1, 1-ratio), Target: bench.AtMost(10), Unit: "%", Detail: shifted.String()},
	}
	if err := awaitIndex(ctx, s.Far, aligned.Name, aligned.ended); err != nil {
		return figures, err
	}
	held, err := s.move(ctx, "again", s.app)
	if err != nil {
		return figures, err
	}
	return append(figures, bench.Figure{
		Name: "an image that is there, bytes over its data", Value: 100 * float64(held.wire) / float64(held.data),
		Target: bench.AtMost(0.5), Unit: "%", Detail: held.String(),
	}), nil
}

func measureTime(ctx context.Context, b *bench.Bench) ([]bench.Figure, error) {
	s, err := newStage(ctx, b, longLink)
	if err != nil {
		return nil, err
	}
	var seconds, shares []float64
	var r moved
	var bound float64
	for run := range b.Runs {
		if r, err = s.move(ctx, fmt.Sprint("app-", run), s.app); err != nil {
			return nil, err
		}
		bound = 1.25*float64(r.wire)/linkRate + 2
		seconds, shares = append(seconds, r.took.Seconds()), append(shares, r.took.Seconds()/bound)
		if err := s.forget(ctx, r.outcome); err != nil {
			return nil, err
		}
	}
	return []bench.Figure{
		bench.MedianOf(seconds, "application image, total time", bench.Target{}, "s", "from creating the WANMigration until Completed; the last had "+r.String()),
		bench.MedianOf(shares, "that over 1.25 x bytes / rate + 2 s", bench.AtMost(1), "", fmt.Sprintf("the last had %.2f s to take", bound)),
	}, nil
}
