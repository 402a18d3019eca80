package main

import (
	"context"
	"fmt"
	"time"

	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
)

const emptyBytes = 1 << 40

func measureEmpty(ctx context.Context, b *bench.Bench) ([]bench.Figure, error) {
	s, err := startSites(ctx, b, "")
	if err != nil {
		return nil, err
	}
	var seconds, kilobytes []float64
	for run := range b.Runs {
		name := fmt.Sprint("empty-", run)
		if _, err := b.Create(ctx, name, emptyBytes); err != nil {
			return nil, err
		}
		before, err := s.BothWays()
		if err != nil {
			return nil, err
		}
		start := time.Now()
		if err := s.mirror(ctx, name); err != nil {
			return nil, err
		}
		// Reads of a far copy fail until its first sync has ended.
		if err := s.Far.ReadBlock(ctx, s.Far.Nodes()[0], name, emptyBytes/workload.BlockSize-1, make([]byte, workload.BlockSize)); err != nil {
			return nil, err
		}
		seconds = append(seconds, time.Since(start).Seconds())
		after, err := s.BothWays()
		if err != nil {
			return nil, err
		}
		kilobytes = append(kilobytes, float64(after-before)/1e3)
	}
	return []bench.Figure{
		bench.WorstOf(seconds, "empty 1 TiB volume, time to mirror", bench.AtMost(2), "s",
			"from setting spec.mirror until the source is Mirrored and the far copy's last block has been read"),
		bench.WorstOf(kilobytes, "empty 1 TiB volume, bytes on the link", bench.AtMost(1000), "kB", "the relay's count meanwhile, both ways and with TLS"),
	}, nil
}
