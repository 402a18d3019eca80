package blockindex

import (
	"context"
	"time"

	"github.com/godwit-storage/godwit/internal/diskimage"
	"github.com/godwit-storage/godwit/internal/repository"
)

// seed is a checkpoint that is indexed. The zero value is none.
type seed struct {
	shelf *shelf
	root  repository.Root
}

// followCheckpoints indexes this node's checkpoints, in the catalog's order.
func (s *Service) followCheckpoints(ctx context.Context) {
	// whole holds the shelves that were brought to their checkpoints.
	whole := map[*shelf]bool{}
	for ctx.Err() == nil {
		catalog, shelves, changed := s.current()
		var mine []Image
		seeds, still := map[string]seed{}, map[*shelf]bool{}
		for _, image := range catalog.Images {
			if sh := shelves[image.Key]; sh != nil && image.Checkpoint != nil {
				mine = append(mine, image)
				if still[sh] = whole[sh] && len(sh.lost) == 0; still[sh] {
					seeds[image.Family] = seed{sh, image.Checkpoint.Root}
				}
			}
		}
		whole = still
		for _, image := range mine {
			if sh := shelves[image.Key]; !whole[sh] {
				if err := s.indexCheckpoint(sh, seeds[image.Family], image); err == nil {
					whole[sh], seeds[image.Family] = true, seed{sh, image.Checkpoint.Root}
				} else if sh.ctx.Err() == nil {
					s.Log.Warn("cannot index a checkpoint; retrying", "checkpoint", image.Key, "error", err)
				}
			}
		}
		var retry <-chan time.Time
		if len(mine) > 0 {
			retry = time.After(retryAfter)
		}
		select {
		case <-changed:
		case <-retry:
		case <-ctx.Done():
		}
	}
}

// indexCheckpoint reads only the chunks in which it differs from the seed's checkpoint.
func (s *Service) indexCheckpoint(sh *shelf, from seed, image Image) error {
	sh.writer.Lock()
	defer sh.writer.Unlock()
	select {
	case <-sh.lost:
	default:
	}
	source := image.Checkpoint
	r, err := s.Repository(source.Repository)
	if err != nil || sh.ctx.Err() != nil {
		return err
	}
	since := func(base repository.Root) diskimage.Changes {
		return r.Difference(source.Namespace, base, source.Root, source.Size)
	}
	_, err = s.update(sh.ctx, sh, state{
		image: s.Stored(*source), seed: from.shelf, sinceSeed: since(from.root),
		// A checkpoint never changes, so a zone that it has is right.
		since: func([]byte) diskimage.Changes { return since(source.Root) },
	})
	return err
}
