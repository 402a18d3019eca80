package restore

import (
	"context"
	"errors"
	"time"

	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	// inFlight is how many chunks are fetched at once with no client waiting.
	inFlight = 8
	// While a guest may be booting, the background leaves it the link: after each
	// of its fetches it waits for quiet, though for no longer than courtesy a chunk.
	bootTime = time.Minute
	quiet    = 2 * time.Second
	courtesy = 500 * time.Millisecond
	// passPause follows a pass that met a full pool or a damaged chunk.
	passPause = 5 * time.Second
)

// window keeps a few chunks in flight, and remembers whether any failed.
type window struct {
	chunks []*chunk
	err    error
}

func (w *window) add(c *chunk) {
	w.chunks = append(w.chunks, c)
	w.drain(inFlight - 1)
}

func (w *window) drain(leave int) {
	for ; len(w.chunks) > leave; w.chunks = w.chunks[1:] {
		if <-w.chunks[0].stored; w.err == nil {
			w.err = w.chunks[0].err
		}
	}
}

// nextUnfetched returns the first run of unfetched blocks in [from, to), or one with no Count.
func (f *filler) nextUnfetched(from, to blocklog.Block) (blocklog.Extent, error) {
	for from < to {
		extents, _, err := f.reign.Log.Head().Extents(from, to, 2)
		if err != nil {
			return blocklog.Extent{}, err
		}
		for _, e := range extents {
			if from = e.Block + e.Count; e.Kind == blocklog.Unfetched {
				return e, nil
			}
		}
	}
	return blocklog.Extent{}, nil
}

// prefetch fetches the chunks that earlier restores needed first.
func (f *filler) prefetch(order []int64) {
	var w window
	defer w.drain(0)
	for _, index := range order {
		if index < 0 || index >= int64(rep.VolumeBlocks/chunkBlocks) {
			continue
		}
		first := blocklog.Block(index * chunkBlocks)
		missing, err := f.nextUnfetched(first, first+chunkBlocks)
		if err != nil || f.reign.Context.Err() != nil {
			return
		}
		if missing.Count > 0 {
			w.add(f.start(index))
		}
	}
}

// fill goes over the volume until a pass finds nothing left, and then lets go of the source.
func (f *filler) fill() {
	for f.reign.Context.Err() == nil {
		found, err := f.pass()
		if err == nil && !found {
			_, err = f.reign.Run(f.reign.Context, rep.Errand{Durable: true}, f.forgetSource)
			if err == nil {
				f.log.Info("the volume is filled from its source")
				return
			}
		}
		if err != nil {
			f.complain(err)
			ctxtime.Sleep(f.reign.Context, passPause)
		}
	}
}

// forgetSource is safe after a pass that found nothing, since only a new source,
// which ends the reign, makes a block unfetched.
func (f *filler) forgetSource(s *replica.Store) (rep.Change, error) {
	traits := s.State().Traits
	if traits.Generation != f.generation {
		return rep.Change{}, replica.ErrRefused
	}
	traits.Source = nil
	return s.Edit(nil, 0, &traits)
}

func (f *filler) pass() (found bool, err error) {
	var w window
	defer func() {
		w.drain(0)
		err = errors.Join(err, w.err)
	}()
	for at := blocklog.Block(0); f.reign.Context.Err() == nil; found = true {
		missing, err := f.nextUnfetched(at, rep.VolumeBlocks)
		if err != nil || missing.Count == 0 {
			return found, err
		}
		if f.reign.Log.Pressure().Full {
			return found, errors.New("the pool is full, so the rest of the volume stays at its source until there is room")
		}
		f.yield(int64(missing.Block)*blocklog.BlockSize, w.err == nil)
		if hole := f.holeAt(missing); hole > 0 {
			if err := f.supply(missing.Block, hole, nil); err != nil {
				return true, err
			}
			at = missing.Block + hole
			continue
		}
		w.add(f.start(int64(missing.Block / chunkBlocks)))
		at = (missing.Block/chunkBlocks + 1) * chunkBlocks
	}
	return found, rep.ErrNotServing
}

// holeAt returns how many of a run's first blocks the source has as zeros. A
// source that cannot say is read instead, which then tells what is wrong.
func (f *filler) holeAt(run blocklog.Extent) blocklog.Block {
	offset := int64(run.Block) * blocklog.BlockSize
	if offset >= f.image.Size() {
		return run.Count
	}
	var next int64
	err := f.persevere(func(ctx context.Context) (err error) {
		next, err = f.image.NextData(ctx, offset)
		return err
	})
	switch {
	case err != nil || next <= offset:
		return 0
	case next >= f.image.Size():
		return run.Count
	}
	return min(run.Count, blocklog.Block((next-offset)/blocklog.BlockSize))
}

// yield notes how far the pass has got, and lets a booting guest go first.
func (f *filler) yield(offset int64, sound bool) {
	f.mu.Lock()
	if sound {
		f.reached, f.problem = offset, ""
	}
	wait := time.Until(f.demandedAt.Add(quiet))
	f.mu.Unlock()
	if wait > 0 && time.Since(f.started) < bootTime {
		ctxtime.Sleep(f.reign.Context, min(wait, courtesy))
	}
}
