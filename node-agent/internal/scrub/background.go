package scrub

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
)

const (
	// lookEvery is how often an idle node looks for work, and tries again what it could not mend.
	lookEvery = time.Minute
	// lookAgain follows a start, and a report that was not stored.
	lookAgain = 2 * time.Second
	// retryBlocks is how close known damage must lie to be read together.
	retryBlocks = 256
)

// Run gives each copy with work to do a turn, again and again, until ctx ends.
func (s *Service) Run(ctx context.Context, e *engine.Engine) {
	s.engine.Store(e)
	for pause := lookAgain; ; {
		select {
		case <-ctx.Done():
			return
		case <-s.wake:
		case <-time.After(min(pause, s.period())):
		}
		pause = lookEvery
		placed := e.Placed()
		for _, a := range placed {
			if ctx.Err() == nil {
				pause = min(pause, s.tend(ctx, a))
			}
		}
		s.forgetAllBut(placed)
	}
}

func (s *Service) period() time.Duration {
	if s.Interval > 0 {
		return max(min(s.Interval, lookEvery), 10*time.Millisecond)
	}
	return lookEvery
}

func (s *Service) forgetAllBut(placed []engine.Assignment) {
	kept := map[engine.VolumeID]bool{}
	for _, a := range placed {
		kept[a.ID] = true
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.ledgers, func(id engine.VolumeID, _ *ledger) bool { return !kept[id] })
}

// tend gives a copy its turn, and returns how soon it wants the next.
func (s *Service) tend(ctx context.Context, a engine.Assignment) (pause time.Duration) {
	defer func() {
		if cause := recover(); cause != nil {
			s.Log.Error("cannot scrub the copy", "volume", a.Export, "error", host.Panic(cause))
			pause = lookEvery
		}
	}()
	c, err := s.find(a.ID)
	if err != nil {
		return lookEvery
	}
	book := c.ledger()
	pause = lookEvery
	busy, err := c.work(ctx, book)
	if busy && err == nil {
		pause = 0
	}
	err = errors.Join(err, c.save(book))
	if err != nil && ctx.Err() == nil && !errors.Is(err, blocklog.ErrClosed) {
		s.Log.Warn("cannot scrub the copy, and will try again", "volume", a.Export, "error", err)
	}
	if s.Report(ctx, a.ID, book.get().report()) != nil {
		pause = min(pause, lookAgain)
	}
	return pause
}

// work reports whether there is more to do at once.
func (c *subject) work(ctx context.Context, book *ledger) (busy bool, err error) {
	if !time.Now().Before(book.retryAt) {
		err = c.retry(ctx, book)
		book.retryAt = time.Now().Add(c.period())
	}
	if err == nil {
		busy, err = c.pass(ctx, book)
	}
	if err == nil && len(book.get().Unmapped) > 0 {
		busy = c.seekReplacement(ctx, book) || busy
	}
	return busy, err
}

// retry reads known damage again. It may have been overwritten, or a good copy be back.
func (c *subject) retry(ctx context.Context, book *ledger) error {
	r := book.get()
	known := slices.Concat(r.Damaged, r.Unmapped)
	slices.Sort(known)
	for ends := time.Now().Add(lookEvery); len(known) > 0 && time.Now().Before(ends); {
		n, _ := slices.BinarySearch(known, known[0]+retryBlocks)
		found, err := c.scrubTurn(ctx, known[0], known[n-1]+1)
		if err != nil {
			return err
		}
		n, _ = slices.BinarySearch(known, blocklog.Block(found.Next/blockSize))
		known = known[n:]
	}
	return nil
}

// pass goes on with the periodic scrub, and reports whether that is still under way.
func (c *subject) pass(ctx context.Context, book *ledger) (bool, error) {
	if c.Interval <= 0 {
		return false, nil
	}
	// A clock that was once far ahead must not put the next pass off for years.
	if r := book.get(); r.Next == blocklog.Blocks {
		if time.Since(r.Started).Abs() < c.Interval {
			return false, nil
		}
		book.update(func(r *record) { r.Started, r.Next = time.Now(), 0 })
	}
	found, err := c.scrubTurn(ctx, book.get().Next, blocklog.Blocks)
	next := blocklog.Block(found.Next / blockSize)
	if err != nil && next == blocklog.Blocks {
		return false, err
	}
	book.update(func(r *record) {
		if r.Next = next; next == blocklog.Blocks {
			r.Finished = time.Now()
		}
	})
	return next < blocklog.Blocks, err
}
