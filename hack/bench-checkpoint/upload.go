package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
)

const (
	queueDepth = 16
	spell      = 2 * time.Second
)

// measureUpload relies on random writes to change every chunk between two checkpoints.
func measureUpload(ctx context.Context, b *bench.Bench) ([]bench.Figure, error) {
	s, err := filledVolume(ctx, b, bench.Scaled(128, 32))
	if err != nil {
		return nil, err
	}
	rest := func() error { return ctxtime.Wait(ctx, spell) }
	load := s.Model.Start(s.Disk, queueDepth)
	peaks := make([]float64, 3)
	for i := 0; i < len(peaks) && err == nil; i++ {
		peaks[i], _, err = rateDuring(load, rest)
	}
	if _, loadErr := load.Stop(); err != nil || loadErr != nil {
		return nil, errors.Join(err, loadErr)
	}
	half := bench.Median(peaks) / 2

	load = s.Model.Start(bench.Pace(s.Disk, half), queueDepth)
	var kept, controls, seconds, uploaded []float64
	for run := range b.Runs {
		var control, rate float64
		var took time.Duration
		if control, _, err = rateDuring(load, rest); err != nil {
			break
		}
		checkpoint := sandbox.NewCheckpoint(fmt.Sprint("upload-", run), volumeName)
		if err = take(ctx, b, checkpoint, v1alpha1.ConditionTaken); err != nil {
			break
		}
		rate, took, err = rateDuring(load, func() (err error) {
			checkpoint, err = b.AwaitCheckpoint(ctx, checkpoint.Name, v1alpha1.ConditionReady)
			return err
		})
		if err != nil {
			break
		}
		kept, controls = append(kept, 100*rate/half), append(controls, 100*control/half)
		seconds, uploaded = append(seconds, took.Seconds()), append(uploaded, float64(checkpoint.Status.Volumes[0].AddedBytes)/mib)
	}
	if _, loadErr := load.Stop(); err != nil || loadErr != nil {
		return nil, errors.Join(err, loadErr)
	}
	return []bench.Figure{
		bench.MedianOf(kept, "share of half the peak rate kept in an upload", bench.AtLeast(95), "%",
			fmt.Sprintf("from Taken to Ready, a median %.0f MiB in %.1f s; the guest makes up for at most %v of a stall",
				bench.Median(uploaded), bench.Median(seconds), bench.Slack)),
		bench.MedianOf(controls, "the same between the uploads", bench.Target{}, "%",
			fmt.Sprintf("the peak is %.0f random 4 KiB writes a second, at depth %d with flushes", 2*half, queueDepth)),
	}, s.Model.Verify(s.Disk)
}

// rateDuring returns the writes per second that complete during an event, and its length.
func rateDuring(load *workload.Load, event func() error) (float64, time.Duration, error) {
	start, before := time.Now(), load.Writes()
	err := event()
	took := time.Since(start)
	return float64(load.Writes()-before) / took.Seconds(), took, err
}
