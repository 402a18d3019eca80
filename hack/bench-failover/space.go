package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/sandbox"
)

const (
	liveBytes = 256 * mib
	passes    = 10
	rest      = 30 * time.Second
)

func measureSpace(ctx context.Context, b *bench.Bench) ([]bench.Figure, error) {
	s, err := filledVolume(ctx, b, liveBytes)
	if err != nil {
		return nil, err
	}
	var peak int64
	for range passes {
		if err := s.Overwrite(rand.Perm(s.Model.Blocks())); err != nil {
			return nil, err
		}
		used, err := largestCopy(b, s.Volume)
		if err != nil {
			return nil, err
		}
		peak = max(peak, used)
	}
	if err := ctxtime.Wait(ctx, rest); err != nil {
		return nil, err
	}
	used, err := largestCopy(b, s.Volume)
	if err != nil {
		return nil, err
	}
	return []bench.Figure{{
		Name:  "disk use / live data after ten overwrites",
		Value: float64(used) / liveBytes, Target: bench.AtMost(1.5), Unit: "x",
		Detail: fmt.Sprintf("the larger copy of a %d MiB volume, %v after %d passes of random 4 KiB writes; at most %.2f x at the end of a pass",
			liveBytes/mib, rest, passes, float64(peak)/liveBytes),
	}}, s.Model.Verify(s.Disk)
}

func largestCopy(b *bench.Bench, volume *sandbox.Volume) (int64, error) {
	var largest int64
	for _, replica := range volume.Status.Replicas {
		used, err := sandbox.DiskUse(b.CopyDir(volume, replica.Node))
		if err != nil {
			return 0, err
		}
		largest = max(largest, used)
	}
	return largest, nil
}
