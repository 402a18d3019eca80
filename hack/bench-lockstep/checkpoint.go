package main

import (
	"context"
	"fmt"
	"time"

	"github.com/godwit-storage/godwit/hack/internal/bench"
	api "github.com/godwit-storage/godwit/internal/lockstepapi"
	"github.com/godwit-storage/godwit/internal/sandbox"
)

func measureMerge(ctx context.Context, b *bench.Bench) ([]bench.Figure, error) {
	if err := b.Up(ctx, sandbox.Shape{Nodes: 2, Capacity: "8Gi"}); err != nil {
		return nil, err
	}
	var pairs [2]*pair
	for i, name := range []string{"merging", "plain"} {
		var err error
		if pairs[i], err = newPair(ctx, b, name, api.Opening{NoEarlyMerge: i == 1}); err != nil {
			return nil, err
		}
	}
	var milliseconds [2][]float64
	for run := range b.Runs {
		for i, p := range pairs {
			if _, err := round(ctx, run, p.primary, p.secondary); err != nil {
				return nil, err
			}
			took, err := timed(func() error { return p.Checkpoint(ctx) })
			if err != nil {
				return nil, err
			}
			milliseconds[i] = append(milliseconds[i], bench.Milliseconds(took))
		}
	}
	merged, err := pairs[0].Secondary.Metric(ctx, `godwit_lockstep_merged_blocks_total{namespace="default",node="`+pairs[0].Secondary.Node+`",volume="merging"}`)
	with, without := bench.Median(milliseconds[0]), bench.Median(milliseconds[1])
	return []bench.Figure{{
		Name: "checkpoint time saved by early merging", Value: 100 * (1 - with/without), Target: bench.AtLeast(50), Unit: "%",
		Detail: fmt.Sprintf("medians of %d: %.0f ms against %.0f ms, from fio's exit after %d MiB written alike; %.0f%% of the blocks were merged",
			b.Runs, with, without, roundBytes()/mib, 100*merged/float64(int64(b.Runs)*roundBytes()/blockSize)),
	}}, err
}

func measureFailover(ctx context.Context, b *bench.Bench) ([]bench.Figure, error) {
	if err := b.Up(ctx, sandbox.Shape{Nodes: 2, Capacity: "8Gi"}); err != nil {
		return nil, err
	}
	p, err := newPair(ctx, b, "pair", api.Opening{})
	var milliseconds []float64
	for run := 0; err == nil && run < b.Runs; run++ {
		var took time.Duration
		if took, err = failOver(ctx, b, p, run); err != nil {
			break
		}
		milliseconds = append(milliseconds, bench.Milliseconds(took))
		if err = b.Start(ctx, p.Primary.Node); err == nil {
			p, err = join(ctx, b, p.Secondary, p.Primary.Node, api.Opening{})
		}
	}
	if err != nil {
		return nil, err
	}
	return []bench.Figure{bench.WorstOf(milliseconds, fmt.Sprintf("storage failover with %d MiB buffered", roundBytes()/mib), bench.AtMost(360), "ms",
		"from the call, with the lease run out, until the survivor has written and flushed a block")}, nil
}

// failOver fills both buffers with different writes, and kills the primary's agent.
func failOver(ctx context.Context, b *bench.Bench, p *pair, run int) (time.Duration, error) {
	for i, uri := range []string{p.primary, p.secondary} {
		if _, err := round(ctx, 2*run+i, uri); err != nil {
			return 0, err
		}
	}
	buffered, err := p.Secondary.Metric(ctx, `godwit_lockstep_buffer_bytes{buffer="svm"`)
	if err != nil {
		return 0, err
	} else if buffered < float64(roundBytes()) {
		return 0, fmt.Errorf("only %.0f bytes are buffered", buffered)
	}
	disk, err := p.Secondary.Dial(ctx, p.Secondary.Volumes[0])
	if err != nil {
		return 0, err
	}
	defer disk.Close()
	if err := b.Kill(p.Primary.Node); err != nil {
		return 0, err
	}
	return timed(func() error {
		if err := p.Secondary.Failover(ctx); err != nil {
			return err
		}
		return disk.WriteFUA(make([]byte, blockSize), 0)
	})
}
