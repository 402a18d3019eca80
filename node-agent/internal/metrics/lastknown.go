package metrics

import (
	"sync"
	"sync/atomic"
	"time"
)

// patience is how long a scrape waits for figures that may be behind a disk.
const patience = time.Second

// lastKnown keeps a scrape from hanging on a part that is stuck. The zero value knows nothing.
type lastKnown[T any] struct {
	value atomic.Pointer[T]

	mu sync.Mutex
	// reading is closed when the read under way ends. There is at most one.
	reading chan struct{}
}

// get returns what read says now or, if that takes too long, what it said last. That may be nil.
func (k *lastKnown[T]) get(read func() T) *T {
	k.mu.Lock()
	if k.reading == nil {
		k.reading = make(chan struct{})
		go func() {
			k.value.Store(new(read()))
			k.mu.Lock()
			defer k.mu.Unlock()
			close(k.reading)
			k.reading = nil
		}()
	}
	reading := k.reading
	k.mu.Unlock()
	select {
	case <-reading:
	case <-time.After(patience):
	}
	return k.value.Load()
}
