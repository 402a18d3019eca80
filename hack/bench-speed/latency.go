package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/sandbox"
)

// minWrites is the least of which a p99 is taken.
const minWrites = 500

// disturbance happens to a volume under load, and returns when it was under way.
// That of compaction returns nothing, as the watcher knows.
type disturbance struct {
	name, method string
	cause        func(context.Context, *volume, *watcher) (spans, error)
}

var disturbances = []disturbance{
	{"compaction", "in the first two rounds", func(ctx context.Context, _ *volume, w *watcher) (spans, error) { return nil, w.awaitRounds(ctx, 2) }},
	{"a rebuild", "while a third copy is made", func(ctx context.Context, v *volume, _ *watcher) (spans, error) {
		during, err := v.addCopy(ctx)
		return spans{during}, err
	}},
	{"a checkpoint", "from the request, through the cut and into the upload", takeCheckpoint},
}

func measureLatency(ctx context.Context, l *lab) (figures []bench.Figure, err error) {
	for _, d := range disturbances {
		var ratios, quiet, disturbed, writes []float64
		for range l.Runs {
			before, during, err := l.disturb(ctx, d)
			if err != nil {
				return figures, fmt.Errorf("during %s: %w", d.name, err)
			}
			quiet, disturbed = append(quiet, bench.P99(before)), append(disturbed, bench.P99(during))
			ratios, writes = append(ratios, bench.P99(during)/bench.P99(before)), append(writes, float64(len(during)))
		}
		figures = append(figures, bench.MedianOf(ratios, "rand-write p99 during "+d.name+" / quiet", bench.AtMost(5), "x",
			fmt.Sprintf("%.2f against %.2f ms, of %.0f writes %s", bench.Median(disturbed), bench.Median(quiet), bench.Median(writes), d.method)))
	}
	return figures, nil
}

// disturb returns the latencies of one job on a new volume, in milliseconds.
func (l *lab) disturb(ctx context.Context, d disturbance) (quiet, disturbed []float64, err error) {
	v, err := l.filledVolume(ctx, 2)
	if err != nil {
		return nil, nil, err
	}
	var before, during spans
	w := watch(v.copyDirs())
	// fio drains its queue whenever a log has to grow.
	options := append([]string{"--write_lat_log=job", "--log_unix_epoch=1", "--log_entries=1048576", "--disable_slat=1"}, randWrite.options...)
	dir, err := l.fioDuring(ctx, v.direct(), options, func(ctx context.Context) (err error) {
		began := time.Now()
		if err := ctxtime.Wait(ctx, ramp+spell/2); err != nil {
			return err
		}
		before = spans{{began.Add(ramp), time.Now()}}
		during, err = d.cause(ctx, v, w)
		return err
	})
	defer os.RemoveAll(dir)
	compacting, watchErr := w.stop()
	if err := errors.Join(err, watchErr); err != nil {
		return nil, nil, err
	}
	if during == nil {
		during = compacting
	}
	err = readLatencies(filepath.Join(dir, "job_lat.1.log"), func(completed time.Time, latency time.Duration) {
		if during.contain(completed) {
			disturbed = append(disturbed, bench.Milliseconds(latency))
		} else if before.contain(completed) && !compacting.contain(completed) {
			quiet = append(quiet, bench.Milliseconds(latency))
		}
	})
	if err == nil && min(len(quiet), len(disturbed)) < minWrites {
		err = fmt.Errorf("too few writes: %d quiet and %d disturbed", len(quiet), len(disturbed))
	}
	if err != nil {
		return nil, nil, err
	}
	return quiet, disturbed, errors.Join(v.removeCheckpoint(ctx), v.remove(ctx))
}

func readLatencies(path string, visit func(completed time.Time, latency time.Duration)) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	lines := bufio.NewScanner(file)
	for lines.Scan() {
		var milliseconds int64
		var latency time.Duration
		if _, err := fmt.Sscanf(lines.Text(), "%d, %d,", &milliseconds, &latency); err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		visit(time.UnixMilli(milliseconds), latency)
	}
	return lines.Err()
}

// takeCheckpoint follows the upload for a spell, as all of it takes minutes at the shipped rate.
func takeCheckpoint(ctx context.Context, v *volume, _ *watcher) (spans, error) {
	stored := func() (total int64, errs error) {
		for _, node := range v.lab.Nodes() {
			used, err := sandbox.DiskUse(filepath.Join(v.lab.DataDir(node), "checkpoints"))
			if total += used; !errors.Is(err, os.ErrNotExist) {
				errs = errors.Join(errs, err)
			}
		}
		return total, errs
	}
	began := time.Now()
	if err := v.lab.Client().Create(ctx, sandbox.NewCheckpoint(v.Name, v.Name)); err != nil {
		return nil, err
	}
	if _, err := v.lab.AwaitCheckpoint(ctx, v.Name, v1alpha1.ConditionTaken); err != nil {
		return nil, err
	}
	least, err := stored()
	if err != nil {
		return nil, err
	}
	// The span ends when the repository last grew, so the upload is known to last throughout.
	var grew time.Time
	for taken := time.Now(); grew.IsZero() || time.Since(taken) < spell; {
		sleepErr := ctxtime.Wait(ctx, 250*time.Millisecond)
		now, err := stored()
		if err := errors.Join(sleepErr, err); err != nil {
			return nil, fmt.Errorf("wait for the upload: %w", err)
		}
		if now > least {
			grew = time.Now()
		}
		least = now
	}
	return spans{{began, grew}}, nil
}

// removeCheckpoint ends the upload, if there is one.
func (v *volume) removeCheckpoint(ctx context.Context) error {
	return client.IgnoreNotFound(v.lab.Delete(ctx, sandbox.NewCheckpoint(v.Name, v.Name)))
}
