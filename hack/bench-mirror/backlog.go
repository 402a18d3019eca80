package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
)

// measureBacklog writes while the link is cut. The second figure shows whether the
// link was filled with anything of use.
func measureBacklog(ctx context.Context, b *bench.Bench) ([]bench.Figure, error) {
	p, err := startPair(ctx, b, "")
	if err != nil {
		return nil, err
	}
	backlog := int64(bench.Scaled(128, 8)) * mib
	var filled, useful []float64
	for range (b.Runs + 1) / 2 {
		blocks := rand.Perm(p.Model.Blocks())[:backlog/workload.BlockSize]
		if err := errors.Join(p.Link.Cut(), p.Overwrite(blocks), p.stamp()); err != nil {
			return nil, err
		}
		before, err := p.Sent()
		if err := errors.Join(err, p.Link.Restore()); err != nil {
			return nil, err
		}
		start := time.Now()
		var crossed int64
		err = sandbox.Poll(ctx, func() error {
			sent, err := p.Sent()
			if crossed = sent - before; err == nil && crossed < backlog {
				err = fmt.Errorf("%d bytes of %d have crossed", crossed, backlog)
			}
			return err
		})
		filled = append(filled, 100*float64(crossed)/time.Since(start).Seconds()/linkRate)
		if err := errors.Join(err, p.awaitStamp(ctx)); err != nil {
			return nil, err
		}
		useful = append(useful, 100*float64(backlog)/time.Since(start).Seconds()/linkRate)
	}
	return []bench.Figure{
		bench.MedianOf(filled, "share of the link that a backlog fills", bench.AtLeast(90), "%",
			fmt.Sprintf("the relay's count, from the end of a cut until as much has crossed as the %d MiB of scattered, incompressible blocks", backlog/mib)),
		bench.MedianOf(useful, "the same, end to end", bench.Target{}, "%",
			"the backlog's own bytes, over the time until a read of the far copy shows the last of them"),
	}, p.verify(ctx)
}
