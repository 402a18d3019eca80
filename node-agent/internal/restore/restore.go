// Package restore fetches the blocks that a restored, cloned or rolled-back volume
// still has at its source: at once when a client needs them, ahead of that in the
// order in which earlier restores needed them, and the rest in the background.
//
// It runs on the primary and keeps no state of its own. What is left to fetch is
// in the log, and a block is stored only if it is still unfetched.
package restore

import (
	"context"
	"log/slog"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	"github.com/godwit-storage/godwit/node-agent/internal/pinned"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// Service restores the volumes that this node leads. It is safe for concurrent use.
type Service struct {
	Images *pinned.Opener
	Log    *slog.Logger

	fillers engine.PerReign[filler]
}

func (s *Service) filler(reign *engine.Reign, traits rep.Traits) (f *filler, err error) {
	f = s.fillers.Get(reign, func() *filler {
		image, failure := s.Images.Source(traits.Source)
		if err = failure; err != nil {
			return nil
		}
		return newFiller(reign, traits.Generation, image, s.Log.With("id", reign.ID))
	})
	return f, err
}

// Fetch implements that part of engine.Duties.
func (s *Service) Fetch(reign *engine.Reign, traits rep.Traits, first blocklog.Block, data []byte) error {
	f, err := s.filler(reign, traits)
	if err != nil {
		return err
	}
	return f.demand(int64(first)*blocklog.BlockSize, data)
}

// Lead fills the volume, and returns when it is full or the reign ends.
func (s *Service) Lead(reign *engine.Reign) {
	var traits rep.Traits
	if reign.Inspect(func(h *host.Host) { traits = h.Store().State().Traits }) != nil || len(traits.Source) == 0 {
		return
	}
	f, err := s.filler(reign, traits)
	if err != nil {
		s.Log.Error("cannot fill the volume", "id", reign.ID, "error", err)
		return
	}
	hints := s.hintsOf(traits.Source)
	ctx, cancel := context.WithCancel(reign.Context)
	defer cancel()
	order := hints.load(ctx)
	go hints.keep(ctx, f, order)
	f.prefetch(order)
	f.fill()
}

// Progress returns the offset below which a volume is full, and why it has stopped there.
func (s *Service) Progress(reign *engine.Reign) (filledBytes int64, problem string) {
	f := s.fillers.Peek(reign)
	if f == nil {
		return 0, ""
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.reached, f.problem
}
