package restore

import (
	"context"
	"slices"
	"time"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/node-agent/internal/pinned"
)

const (
	// maxHints is how many chunks of an image's reading order are remembered: 1 GiB.
	maxHints    = 4096
	hintsEvery  = time.Second
	hintTimeout = 5 * time.Second
)

// hints is the order in which restores read an image. It only affects speed, so
// its errors are ignored. The image of a clone has none.
type hints struct {
	images *pinned.Opener
	source agentapi.Source
}

func (s *Service) hintsOf(where []byte) hints {
	source, _ := pinned.ParseSource(where)
	return hints{s.Images, source}
}

func (h hints) load(ctx context.Context) []int64 {
	r, err := h.images.Repository(h.source.Repository)
	if err != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, hintTimeout)
	defer cancel()
	order, _ := r.Hints(ctx, h.source.Namespace, h.source.Root)
	return order[:min(len(order), maxHints)]
}

// keep adds to the known order what this restore has had to wait for, until ctx ends.
func (h hints) keep(ctx context.Context, f *filler, order []int64) {
	order = slices.Clone(order)
	for seen, saved, last := 0, len(order), false; !last; {
		if !ctxtime.Sleep(ctx, hintsEvery) {
			last = true
		}
		f.mu.Lock()
		fresh := f.demanded[seen:]
		f.mu.Unlock()
		seen += len(fresh)
		for _, index := range fresh {
			if len(order) < maxHints && !slices.Contains(order, index) {
				order = append(order, index)
			}
		}
		if len(order) > saved && h.save(ctx, order) == nil {
			saved = len(order)
		}
	}
}

func (h hints) save(ctx context.Context, order []int64) error {
	r, err := h.images.Repository(h.source.Repository)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), hintTimeout)
	defer cancel()
	return r.SaveHints(ctx, h.source.Namespace, h.source.Root, order)
}
