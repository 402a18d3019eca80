package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
)

const (
	// probeBytes is the start of a volume, which is all that a probe changes.
	probeBytes = 4 * mib
	// probeGap is the most of a pause that a probe can miss. Without it, the probes
	// fill two cores, and measure their own wait for one.
	probeGap = time.Millisecond
)

func measurePauses(ctx context.Context, b *bench.Bench) ([]bench.Figure, error) {
	changes := []int{100, bench.Scaled(10<<10, 200)}
	size := int64(changes[1]) * mib
	var disk syscall.Statfs_t
	if err := syscall.Statfs(b.Dir(), &disk); err != nil {
		return nil, err
	}
	if free := int64(disk.Bavail) * disk.Bsize; free < 3*size {
		return nil, fmt.Errorf("it needs %s of disk and %s has %d MiB free; set TMPDIR", sizeName(3*size), b.Dir(), free/mib)
	}
	if err := b.Up(ctx, sandbox.Shape{Capacity: "16Gi"}); err != nil {
		return nil, err
	}
	s, err := b.NewSubject(ctx, volumeName, size)
	if err != nil {
		return nil, err
	}
	partner, err := partnerOf(ctx, b, s)
	if err != nil {
		return nil, err
	}
	if err := bench.YieldCores(b.Pid(sandbox.APIServer), b.Pid(sandbox.Etcd)); err != nil {
		return nil, err
	}
	var figures []bench.Figure
	for _, changed := range changes {
		if err := s.Fill(changed); err != nil {
			return figures, err
		}
		for _, cut := range []struct {
			name    string
			members []*bench.Subject
		}{{"one volume", []*bench.Subject{s}}, {"group of two", []*bench.Subject{s, partner}}} {
			pauses, controls, err := timeCuts(ctx, b, cut.members)
			if err != nil {
				return figures, err
			}
			figures = append(figures, bench.MedianOf(pauses,
				fmt.Sprintf("write pause, %s, %s changed", cut.name, sizeName(int64(changed)*mib)), bench.AtMost(10), "ms",
				fmt.Sprintf("the slowest write from the request until Taken; in as long with no checkpoint: median %.2f, worst %.2f ms",
					bench.Median(controls), slices.Max(controls))))
		}
	}
	return figures, nil
}

// partnerOf makes a volume whose primary is on another node than the subject's.
func partnerOf(ctx context.Context, b *bench.Bench, s *bench.Subject) (*bench.Subject, error) {
	partner, err := b.NewSubject(ctx, "partner", probeBytes)
	if err != nil || partner.Volume.Status.Primary != s.Volume.Status.Primary {
		return partner, err
	}
	heir := sandbox.Backups(partner.Volume)[0]
	patch := client.RawPatch(types.MergePatchType, fmt.Appendf(nil, `{"status":{"preferredPrimary":%q}}`, heir))
	if err := b.Client().Status().Patch(ctx, partner.Volume, patch); err != nil {
		return nil, err
	}
	partner.Volume, err = b.AwaitVolume(ctx, "partner", func(v *sandbox.Volume) bool { return v.Status.Primary == heir && sandbox.Healthy(v) })
	if err != nil {
		return nil, err
	}
	partner.Disk, err = b.Open(ctx, heir, "partner")
	return partner, err
}

// timeCuts alternates between a checkpoint and a control. Each checkpoint is deleted
// once it is Taken, so the next finds everything changed, and the disk is spared the upload.
func timeCuts(ctx context.Context, b *bench.Bench, members []*bench.Subject) (pauses, controls []float64, err error) {
	var names []string
	for _, s := range members {
		names = append(names, s.Volume.Name)
	}
	for range 2*b.Runs - 1 {
		checkpoint := sandbox.NewCheckpoint("cut", names...)
		pause, span, err := probe(members, func() error { return take(ctx, b, checkpoint, v1alpha1.ConditionTaken) })
		if err != nil {
			return nil, nil, err
		}
		if err := b.Delete(ctx, checkpoint); err != nil {
			return nil, nil, err
		}
		for _, name := range names {
			if _, err := b.AwaitVolume(ctx, name, func(v *sandbox.Volume) bool { return len(v.Status.Pins) == 0 }); err != nil {
				return nil, nil, err
			}
		}
		control, _, err := probe(members, func() error { return ctxtime.Wait(ctx, span) })
		if err != nil {
			return nil, nil, err
		}
		pauses, controls = append(pauses, pause), append(controls, control)
	}
	return pauses, controls, nil
}

// probe writes 4 KiB to each volume, one request after another, and returns the
// slowest write that overlapped an event, in milliseconds, and the event's length.
func probe(members []*bench.Subject, event func() error) (float64, time.Duration, error) {
	var begun, ended atomic.Bool
	var writers errgroup.Group
	slowest := make([]float64, len(members))
	for i, s := range members {
		writers.Go(func() error {
			for n := 0; !ended.Load(); n++ {
				start := time.Now()
				if err := s.Model.Write(s.Disk, n%(probeBytes/workload.BlockSize), 1); err != nil {
					return err
				}
				if begun.Load() {
					slowest[i] = max(slowest[i], bench.Milliseconds(time.Since(start)))
				}
				time.Sleep(probeGap)
			}
			return nil
		})
	}
	time.Sleep(100 * time.Millisecond)
	begun.Store(true)
	start := time.Now()
	err := event()
	span := time.Since(start)
	ended.Store(true)
	if err = errors.Join(err, writers.Wait()); err == nil && slices.Min(slowest) == 0 {
		err = errors.New("no write was made meanwhile")
	}
	return slices.Max(slowest), span, err
}
