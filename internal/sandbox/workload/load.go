package workload

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/godwit-storage/godwit/internal/ctxtime"
)

// flushEvery is how many writes each writer makes between its flushes.
const flushEvery = 32

// Stats describes a load that has ended.
type Stats struct {
	Writes int64
	// Pause is the longest that any one write or flush took.
	Pause time.Duration
}

// Load writes random blocks without rest, like a busy guest.
type Load struct {
	writes  atomic.Int64
	stop    atomic.Bool
	writers sync.WaitGroup

	mu    sync.Mutex
	pause time.Duration
	err   error
}

// Start keeps depth requests in flight until Stop or the first error. The
// model must be left alone meanwhile.
func (m *Model) Start(disk Disk, depth int) *Load {
	l := &Load{}
	for writer := range depth {
		l.writers.Go(func() {
			for n := 1; !l.stop.Load(); n++ {
				// Writers share no block, so the order of its writes is known.
				block := rand.IntN(m.Blocks()/depth)*depth + writer
				if !l.time(func() error { return m.Write(disk, block, 1) }) {
					return
				}
				l.writes.Add(1)
				if n%flushEvery == 0 && !l.time(disk.Flush) {
					return
				}
			}
		})
	}
	return l
}

func (l *Load) time(request func() error) bool {
	start := time.Now()
	err := request()
	took := time.Since(start)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.pause = max(l.pause, took)
	if err != nil && l.err == nil {
		l.err = err
		l.stop.Store(true)
	}
	return err == nil
}

// Writes returns how many writes have completed.
func (l *Load) Writes() int64 { return l.writes.Load() }

// Advance waits until more writes have completed.
func (l *Load) Advance(ctx context.Context, more int64) error {
	for goal := l.Writes() + more; l.Writes() < goal; {
		if l.stop.Load() {
			l.mu.Lock()
			defer l.mu.Unlock()
			return errors.Join(errors.New("the load has stopped"), l.err)
		}
		if !ctxtime.Sleep(ctx, 5*time.Millisecond) {
			return fmt.Errorf("writes are stuck at %d: %w", l.Writes(), context.Cause(ctx))
		}
	}
	return nil
}

// Stop waits for the requests in flight, and returns the first error.
func (l *Load) Stop() (Stats, error) {
	l.stop.Store(true)
	l.writers.Wait()
	return Stats{Writes: l.Writes(), Pause: l.pause}, l.err
}
