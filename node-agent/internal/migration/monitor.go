package migration

import (
	"context"
	"sync"
)

// monitor guards fields whose changes others wait for.
type monitor struct {
	mu   sync.Mutex
	news chan struct{}
}

// update runs edit under the lock, and wakes all who wait.
func (m *monitor) update(edit func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if edit(); m.news != nil {
		close(m.news)
		m.news = nil
	}
}

// look runs read under the lock, and returns a channel that the next update closes.
func (m *monitor) look(read func()) <-chan struct{} {
	m.mu.Lock()
	defer m.mu.Unlock()
	if read(); m.news == nil {
		m.news = make(chan struct{})
	}
	return m.news
}

// await returns once done, which runs under the lock, reports true.
func (m *monitor) await(ctx context.Context, done func() bool) error {
	for {
		var ok bool
		news := m.look(func() { ok = done() })
		if ok {
			return nil
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-news:
		}
	}
}
