package blockindex

import (
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/diskimage"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	blockSize = blocklog.BlockSize
	// promptUpdates may follow each other before pace.every holds.
	promptUpdates = 5
)

// volume is one that this node leads.
type volume interface {
	// Head returns the last change's number, and a channel that is closed by the next.
	Head() (rep.Seq, <-chan struct{})
	state() (state, error)
}

type reign struct{ *engine.Reign }

func (r reign) state() (s state, err error) {
	err = r.Inspect(func(h *host.Host) {
		now := h.Store().State()
		s = stateOf(r.Log.Head(), now.Size, now.Mark(), slices.Clone(now.History))
	})
	return s, err
}

// stateOf needs no pin: whatever changes while it is read is past the mark, and is read again next time.
func stateOf(view blocklog.View, size int64, at rep.Mark, history rep.History) state {
	position := codec.Encoder(nil)
	at.Walk(&position)
	return state{image: &head{view, size, 0}, position: position.Encoded(), since: func(position []byte) diskimage.Changes {
		var earlier rep.Mark
		c := codec.Decoder(position)
		if earlier.Walk(&c); c.Finish() != nil || earlier != at && !history.Holds(earlier, at.Seq) {
			return nil
		}
		return &head{view, size, earlier.Seq}
	}}
}

// Lead indexes a volume whenever the catalog lists it, until the reign ends.
func (s *Service) Lead(r *engine.Reign) { s.lead(r.Context, string(r.ID), reign{r}) }

func (s *Service) lead(ctx context.Context, id string, v volume) {
	for ctx.Err() == nil {
		_, shelves, changed := s.current()
		if sh := shelves[id]; sh != nil {
			s.follow(ctx, id, sh, v)
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
}

// follow returns when ctx ends or the shelf is closed. It sleeps for as long as nothing is written.
func (s *Service) follow(ctx context.Context, id string, sh *shelf, v volume) {
	sh.writer.Lock()
	defer sh.writer.Unlock()
	ctx, stop := both(sh.ctx, ctx)
	defer stop()
	if now, err := v.state(); err == nil {
		sh.serve(now.image)
	}
	defer sh.serve(nil)
	updates := rate.NewLimiter(rate.Every(s.pace.every), promptUpdates)
	for updates.Wait(ctx) == nil && s.settle(ctx, v) {
		began := time.Now()
		seen, moved := v.Head()
		now, err := v.state()
		var rewritten int64
		if err == nil {
			now.busy = func() bool {
				last := seen
				seen, _ = v.Head()
				return seen != last
			}
			rewritten, err = s.update(ctx, sh, now)
		}
		if err != nil {
			if ctx.Err() == nil && !errors.Is(err, rep.ErrNotServing) {
				s.Log.Warn("cannot index a volume; retrying", "volume", id, "error", err)
			}
			ctxtime.Sleep(ctx, retryAfter)
			continue
		}
		s.Indexed(id, began)
		ctxtime.Sleep(ctx, min(time.Duration(rewritten/s.pace.rewriteRate)*time.Second, s.pace.patience))
		select {
		case <-moved:
		case <-sh.lost:
		case <-ctx.Done():
		}
	}
}

// settle waits for a pause in the writes. It looks now and then, so it adds nothing to each of them.
func (s *Service) settle(ctx context.Context, v volume) bool {
	for start := time.Now(); ; {
		before, _ := v.Head()
		if !ctxtime.Sleep(ctx, s.pace.settle) {
			return false
		}
		if after, _ := v.Head(); after == before || time.Since(start) >= s.pace.patience {
			return true
		}
	}
}

// head is a log as it is at each moment, which is good enough for hints. Blocks
// that are bad or not fetched yet read as zeros, so indexing fetches nothing.
type head struct {
	view  blocklog.View
	size  int64
	since rep.Seq
}

func (h *head) Size() int64 { return h.size }

func (h *head) end() blocklog.Block { return blocklog.Block((h.size + blockSize - 1) / blockSize) }

func (h *head) Read(ctx context.Context, offset int64, p []byte) error {
	_, err := h.view.Read(blocklog.Block(offset/blockSize), p)
	_, unfetched := errors.AsType[*blocklog.UnfetchedError](err)
	if _, bad := errors.AsType[*blocklog.CorruptError](err); !unfetched && !bad {
		return err
	}
	if len(p) == blockSize {
		clear(p)
		return nil
	}
	half := len(p) / blockSize / 2 * blockSize
	return errors.Join(h.Read(ctx, offset, p[:half]), h.Read(ctx, offset+int64(half), p[half:]))
}

func (h *head) NextData(_ context.Context, offset int64) (int64, error) {
	for at := blocklog.Block(offset / blockSize); at < h.end(); {
		// One block first, so as not to walk a long run of data.
		extents, _, err := h.view.Extents(at, at+1, 1)
		if err == nil && extents[0].Kind != blocklog.Data {
			extents, _, err = h.view.Extents(at, h.end(), 1)
		}
		if err != nil {
			return 0, err
		}
		if extents[0].Kind == blocklog.Data {
			return int64(at) * blockSize, nil
		}
		at += extents[0].Count
	}
	return int64(h.end()) * blockSize, nil
}

func (h *head) NextChange(_ context.Context, offset int64) (from, to int64, err error) {
	for at := blocklog.Block(offset / blockSize); at < h.end(); {
		var changed []blocklog.Extent
		if changed, at, err = h.view.Changed(at, h.end(), h.since, 1); err != nil {
			return 0, 0, err
		}
		if len(changed) > 0 {
			return int64(changed[0].Block) * blockSize, int64(changed[0].Block+changed[0].Count) * blockSize, nil
		}
	}
	return int64(h.end()) * blockSize, int64(h.end()) * blockSize, nil
}
