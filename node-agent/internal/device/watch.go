package device

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/godwit-storage/godwit/internal/ctxtime"
)

const (
	watchInterval = 250 * time.Millisecond
	// removePause spaces the attempts to remove a device that is still open.
	removePause = 30 * time.Second
	// growPause follows a failure to grow one.
	growPause = 2 * time.Second
)

// watch tends the devices until the manager stops. Each key that needs it gets a
// goroutine, so that a stalled volume delays no other.
func (m *Manager) watch() {
	for {
		m.mu.Lock()
		for key, s := range m.slots {
			// With no users and mu held, no one has the turn or can take it.
			if s.users == 0 && s.unreadable == nil && slices.ContainsFunc(s.devices, (*served).needsTending) {
				m.working.Go(func() {
					if err := m.inTurn(m.life, key, m.tend); err != nil && m.life.Err() == nil && !errors.Is(err, ErrBusy) {
						m.options.Log.Warn("cannot tend a block device", "volume", key.Volume, "error", err)
					}
				})
			}
		}
		m.mu.Unlock()
		if !ctxtime.Sleep(m.life, watchInterval) {
			return
		}
	}
}

func (s *served) unwanted() bool { return s.record.Stage == making || s.record.Stage == leaving }

func (s *served) needsTending() bool {
	if closed(s.ended) && !s.reported {
		return true
	}
	if s.unwanted() {
		return time.Now().After(s.retryAt)
	}
	return !closed(s.ended) && s.behind() && time.Now().After(s.retryAt)
}

// tend follows growth, finishes removals and reports losses.
func (m *Manager) tend(ctx context.Context, s *slot) (errs error) {
	for _, d := range slices.Clone(s.devices) {
		if !d.needsTending() {
			continue
		}
		var err error
		d.reported = closed(d.ended)
		switch {
		case d.unwanted():
			err = m.remove(ctx, s, d)
		case d.reported:
			d.log.Error("a block device is lost and its I/O fails: restart the pod that uses it. " +
				"Either the agent and the keeper were down together, or something on the host disconnected it")
		default:
			if _, err = d.grow(ctx); err != nil {
				d.retryAt = time.Now().Add(growPause)
			}
		}
		errs = errors.Join(errs, err)
	}
	return errs
}
