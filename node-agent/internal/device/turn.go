package device

import (
	"context"
	"errors"
)

var errStopped = errors.New("the device manager has stopped")

// slot has the devices of one key: at most one that works, and any that are lost.
type slot struct {
	// turn is full while someone uses the fields below.
	turn    chan struct{}
	devices []*served
	// unreadable is set if a record of the key is not understood. Its device may
	// be in use, so the key is left alone.
	unreadable error

	// users counts those who have or want the turn. Manager.mu guards it.
	users int
}

func (m *Manager) slotLocked(key Key) *slot {
	s := m.slots[key]
	if s == nil {
		s = &slot{turn: make(chan struct{}, 1)}
		m.slots[key] = s
	}
	return s
}

// inTurn runs work when the take-over is done and no one else works on the key.
// Its context also ends when the manager stops, which waits for it.
func (m *Manager) inTurn(ctx context.Context, key Key, work func(context.Context, *slot) error) error {
	if err := key.check(); err != nil {
		return err
	}
	select {
	case <-m.ready:
	case <-m.life.Done():
	case <-ctx.Done():
		return ctx.Err()
	}
	m.mu.Lock()
	if m.life.Err() != nil {
		m.mu.Unlock()
		return errStopped
	}
	s := m.slotLocked(key)
	s.users++
	m.working.Add(1)
	m.mu.Unlock()
	defer m.leave(key, s)

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(m.life, cancel)()
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if s.unreadable != nil {
		return s.unreadable
	}
	return work(ctx, s)
}

func (m *Manager) leave(key Key, s *slot) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if s.users--; s.users == 0 && len(s.devices) == 0 && s.unreadable == nil {
		delete(m.slots, key)
	}
	m.working.Done()
}
