package main

import (
	"context"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/sandbox"
)

func measureRebuild(ctx context.Context, l *lab) ([]bench.Figure, error) {
	var full, holed, written []float64
	for range l.Runs {
		v, rate, err := l.rebuild(ctx, volumeBytes)
		if err != nil {
			return nil, err
		}
		s := newSample()
		if err := v.timedWrites(ctx, s, v.direct(), seqWrite); err != nil {
			return nil, err
		}
		full, written = append(full, rate), append(written, seqWrite.rate(s))
		if err := v.remove(ctx); err != nil {
			return nil, err
		}
		v, rate, err = l.rebuild(ctx, volumeBytes/2, "--rw=write:4k", "--bs=4k", "--iodepth=32", fmt.Sprint("--io_size=", volumeBytes/2))
		if err != nil {
			return nil, err
		}
		holed = append(holed, rate)
		if err := v.remove(ctx); err != nil {
			return nil, err
		}
	}
	figure := func(name string, rates []float64) bench.Figure {
		return bench.MedianOf(percentages(rates, written), "rebuild / seq-write, "+name, bench.AtLeast(70), "%",
			fmt.Sprintf("%.0f MiB/s of data, against %.0f written to two copies", bench.Median(rates), bench.Median(written)))
	}
	return []bench.Figure{figure("full volume", full), figure("every other block a hole", holed)}, nil
}

// rebuild fills one copy, and returns the MiB/s of data at which a second is made.
func (l *lab) rebuild(ctx context.Context, dataBytes int64, fillOptions ...string) (*volume, float64, error) {
	v, err := l.filledVolume(ctx, 1, fillOptions...)
	if err != nil {
		return nil, 0, err
	}
	during, err := v.addCopy(ctx)
	if err != nil {
		return nil, 0, err
	}
	for _, dir := range v.copyDirs() {
		if used, err := sandbox.DiskUse(dir); err != nil {
			return nil, 0, err
		} else if used < dataBytes {
			return nil, 0, fmt.Errorf("%s has %d bytes, for %d of data", dir, used, dataBytes)
		}
	}
	return v, float64(dataBytes) / mib / during.to.Sub(during.from).Seconds(), nil
}

// addCopy returns the time from the making of the new copy's folder until the status has it in the set.
func (v *volume) addCopy(ctx context.Context) (during span, err error) {
	l, copies, outsiders := v.lab, len(v.Status.InSync)+1, v.lab.Outsiders(v.Volume)
	if err := l.PatchVolume(ctx, v.Name, fmt.Sprintf(`{"spec":{"replicas":%d}}`, copies)); err != nil {
		return during, err
	}
	err = until(ctx, func() (bool, error) {
		during.from = time.Now()
		return slices.ContainsFunc(outsiders, func(node string) bool {
			_, err := os.Stat(l.CopyDir(v.Volume, node))
			return err == nil
		}), nil
	})
	if err != nil {
		return during, fmt.Errorf("wait for a new copy: %w", err)
	}
	if _, err := l.AwaitVolume(ctx, v.Name, func(now *sandbox.Volume) bool { return len(now.Status.InSync) == copies }); err != nil {
		return during, err
	}
	during.to = time.Now()
	return during, v.awaitHealthy(ctx)
}
