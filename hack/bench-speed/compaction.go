package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"
)

const watchInterval = 50 * time.Millisecond

type span struct{ from, to time.Time }

// spans are in order, and do not overlap.
type spans []span

func (all spans) contain(t time.Time) bool {
	return slices.ContainsFunc(all, func(s span) bool { return !t.Before(s.from) && t.Before(s.to) })
}

// within returns how much of another span they cover.
func (all spans) within(other span) (d time.Duration) {
	for _, s := range all {
		d += max(0, min(s.to.Sub(s.from), s.to.Sub(other.from), other.to.Sub(s.from), other.to.Sub(other.from)))
	}
	return d
}

func (all spans) with(s span) spans {
	if last := len(all) - 1; last >= 0 && !s.from.After(all[last].to) {
		all[last].to = s.to
		return all
	}
	return append(all, s)
}

// listing has a version of each file in some folders, by path.
type listing map[string]version

type version struct{ bytes, modified int64 }

func list(dirs ...string) (listing, error) {
	files := listing{}
	for _, dir := range dirs {
		entries, err := os.ReadDir(dir)
		if err != nil {
			return nil, err
		}
		for _, entry := range entries {
			if info, err := entry.Info(); err == nil {
				files[filepath.Join(dir, entry.Name())] = version{info.Size(), info.ModTime().UnixNano()}
			} else if !errors.Is(err, fs.ErrNotExist) {
				return nil, err
			}
		}
	}
	return files, nil
}

// copyState follows one copy's compaction from outside. Only compaction writes
// packs, and a round ends by removing the files that it has emptied.
type copyState struct {
	files   listing
	inRound bool
	rounds  int64
}

// see reports whether a round was under way since the last listing.
func (c *copyState) see(files listing) bool {
	packed, removed := false, false
	for path, now := range files {
		packed = packed || c.files != nil && filepath.Ext(path) == ".pack" && now != c.files[path]
	}
	for path := range c.files {
		_, kept := files[path]
		removed = removed || !kept && (filepath.Ext(path) == ".log" || filepath.Ext(path) == ".pack")
	}
	active := c.inRound || packed
	if active && removed {
		c.rounds++
	}
	c.files, c.inRound = files, active && !removed
	return active
}

// watcher notes when any of a volume's copies is being compacted.
type watcher struct {
	// rounds is how many every copy has finished.
	rounds     atomic.Int64
	quit, done chan struct{}
	seen       spans
	err        error
}

func watch(dirs []string) *watcher {
	w := &watcher{quit: make(chan struct{}), done: make(chan struct{})}
	go func() {
		defer close(w.done)
		copies, rounds := make([]copyState, len(dirs)), make([]int64, len(dirs))
		for last := time.Now(); ; {
			now := time.Now()
			for i, dir := range dirs {
				var files listing
				if files, w.err = list(dir); w.err != nil {
					return
				}
				if copies[i].see(files) {
					// A file's space is freed after its name has gone.
					w.seen = w.seen.with(span{last, now.Add(watchInterval)})
				}
				rounds[i] = copies[i].rounds
			}
			w.rounds.Store(slices.Min(rounds))
			select {
			case <-w.quit:
				return
			case <-time.After(watchInterval):
				last = now
			}
		}
	}()
	return w
}

func (w *watcher) stop() (spans, error) {
	close(w.quit)
	<-w.done
	return w.seen, w.err
}

func (w *watcher) awaitRounds(ctx context.Context, rounds int64) error {
	// Enough to write the volume over several times at a few MiB a second.
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute+time.Duration(volumeBytes/mib)*time.Second/2)
	defer cancel()
	if err := until(ctx, func() (bool, error) { return w.rounds.Load() >= rounds, nil }); err != nil {
		return fmt.Errorf("wait for compaction: %w", err)
	}
	return nil
}
