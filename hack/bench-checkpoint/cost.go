package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"time"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/repository"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
)

const growthMethod = "what the repository's folders on all nodes grew by, as du counts, with both copies"

// series is a volume in a sandbox of its own, and the checkpoints made of it.
type series struct {
	*bench.Subject
	b     *bench.Bench
	count int
	// The costs of the checkpoints that were measured.
	milliseconds, kibibytes []float64
}

// newSeries stores a first checkpoint of a full volume.
func newSeries(ctx context.Context, b *bench.Bench, mebibytes int) (*series, error) {
	subject, err := filledVolume(ctx, b, mebibytes)
	if err != nil {
		return nil, err
	}
	s := &series{Subject: subject, b: b}
	if err := take(ctx, b, s.next(), v1alpha1.ConditionReady); err != nil {
		return nil, err
	}
	stored, err := s.stored()
	if err == nil && stored < int64(mebibytes)*mib {
		err = fmt.Errorf("the folders that are counted hold only %d bytes of a checkpoint of %d MiB", stored, mebibytes)
	}
	return s, err
}

func nameOf(number int) string { return fmt.Sprint("number-", number) }

func (s *series) next() *sandbox.Checkpoint {
	s.count++
	return sandbox.NewCheckpoint(nameOf(s.count), volumeName)
}

func (s *series) stored() (total int64, err error) {
	for _, node := range s.b.Nodes() {
		used, err := sandbox.DiskUse(filepath.Join(s.b.DataDir(node), "checkpoints"))
		if err != nil {
			return 0, err
		}
		total += used
	}
	return total, nil
}

// change writes one block, and so changes one chunk.
func (s *series) change() error { return s.Model.Write(s.Disk, rand.IntN(s.Model.Blocks()), 1) }

// measure stores one more checkpoint, and notes its costs.
func (s *series) measure(ctx context.Context) error {
	before, err := s.stored()
	if err != nil {
		return err
	}
	start := time.Now()
	if err := takeBriskly(ctx, s.b, s.next(), v1alpha1.ConditionReady); err != nil {
		return err
	}
	took := time.Since(start)
	// What follows Ready belongs to this checkpoint, and not to the next.
	if err := ctxtime.Wait(ctx, 200*time.Millisecond); err != nil {
		return err
	}
	after, err := s.stored()
	s.milliseconds, s.kibibytes = append(s.milliseconds, bench.Milliseconds(took)), append(s.kibibytes, float64(after-before)/kib)
	return err
}

// extend makes checkpoints until there are count, each of another state. It lets
// a few uploads overlap, to save time.
func (s *series) extend(ctx context.Context, count int) error {
	const overlap = 4
	for stored := s.count; stored < count; {
		var err error
		if s.count < min(count, stored+overlap) {
			err = errors.Join(s.change(), takeBriskly(ctx, s.b, s.next(), v1alpha1.ConditionTaken))
		} else {
			stored++
			_, err = s.b.AwaitCheckpoint(ctx, nameOf(stored), v1alpha1.ConditionReady)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func measureUnchanged(ctx context.Context, b *bench.Bench) ([]bench.Figure, error) {
	mebibytes := bench.Scaled(256, 16)
	s, err := newSeries(ctx, b, mebibytes)
	if err != nil {
		return nil, err
	}
	for range b.Runs {
		if err := s.measure(ctx); err != nil {
			return nil, err
		}
	}
	return []bench.Figure{
		bench.WorstOf(s.kibibytes, fmt.Sprintf("added by an unchanged %d MiB volume", mebibytes), bench.AtMost(64), "KiB", growthMethod),
	}, verifyRestore(ctx, b, s.Subject, nameOf(s.count))
}

// measureHistory takes turns between two clusters. Two volumes in one would hide
// a cost that grows with the checkpoints of the whole cluster.
func measureHistory(ctx context.Context, b *bench.Bench) ([]bench.Figure, error) {
	// around is how many checkpoints are measured on either side of the one that is named.
	const early, around, mebibytes = 10, 5, 16
	late := bench.Scaled(1000, 30)
	old, err := newSeries(ctx, b, mebibytes)
	if err != nil {
		return nil, err
	}
	if err := old.extend(ctx, late-around-1); err != nil {
		return nil, err
	}
	other, err := b.Another()
	if err != nil {
		return nil, err
	}
	young, err := newSeries(ctx, other, mebibytes)
	if err != nil {
		return nil, err
	}
	if err := young.extend(ctx, early-around-1); err != nil {
		return nil, err
	}
	for range 2*around + 1 {
		for _, s := range []*series{young, old} {
			if err := errors.Join(s.change(), s.measure(ctx)); err != nil {
				return nil, err
			}
		}
	}
	ratio := func(what string, first, last []float64, unit, method string) bench.Figure {
		return bench.Figure{
			Name:  fmt.Sprintf("checkpoint %d / checkpoint %d, %s", late, early, what),
			Value: bench.Median(last) / bench.Median(first), Target: bench.AtMost(2), Unit: "x",
			Detail: fmt.Sprintf("%.0f and %.0f %s, medians of the %d around each; %s", bench.Median(last), bench.Median(first), unit, len(first), method),
		}
	}
	return []bench.Figure{
		ratio("time", young.milliseconds, old.milliseconds, "ms",
			fmt.Sprintf("from the request until Ready, with %d KiB changed in one %d KiB chunk, and every checkpoint kept", workload.BlockSize/kib, repository.ChunkSize/kib)),
		ratio("bytes", young.kibibytes, old.kibibytes, "KiB", growthMethod),
	}, verifyRestore(ctx, b, old.Subject, nameOf(old.count))
}
