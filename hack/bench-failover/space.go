package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/godwit-storage/godwit/internal/sandbox"
)

const (
	liveBytes = 256 * mib
	passes    = 10
	rest      = 30 * time.Second
)

func measureSpace(ctx context.Context, b *bench) ([]figure, error) {
	s, err := b.filledVolume(ctx, liveBytes)
	if err != nil {
		return nil, err
	}
	var peak int64
	for range passes {
		if err := s.overwrite(rand.Perm(s.model.Blocks())); err != nil {
			return nil, err
		}
		used, err := b.largestCopy(s.volume)
		if err != nil {
			return nil, err
		}
		peak = max(peak, used)
	}
	select {
	case <-time.After(rest):
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	used, err := b.largestCopy(s.volume)
	if err != nil {
		return nil, err
	}
	return []figure{{
		name:  "disk use / live data after ten overwrites",
		value: float64(used) / liveBytes, target: 1.5, unit: "x",
		detail: fmt.Sprintf("the larger copy of a %d MiB volume, %v after %d passes of random 4 KiB writes; at most %.2f x at the end of a pass",
			liveBytes/mib, rest, passes, float64(peak)/liveBytes),
	}}, s.model.Verify(s.disk)
}

func (b *bench) largestCopy(volume *sandbox.Volume) (int64, error) {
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
