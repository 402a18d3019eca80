package engine

import (
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
	"github.com/godwit-storage/godwit/node-agent/internal/link"
	"github.com/godwit-storage/godwit/node-agent/internal/replication"
	"github.com/godwit-storage/godwit/node-agent/internal/wire"
)

// switchboard passes what happens on the links to the volumes.
type switchboard struct{ *Engine }

// Up implements link.Handler.
func (s switchboard) Up(l *link.Link) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.links[replication.Node(l.Peer())] = l
	for _, r := range s.runners {
		r.do(func() { r.linkUp(l) })
	}
}

// Down implements link.Handler.
func (s switchboard) Down(l *link.Link) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.links, replication.Node(l.Peer()))
	for _, r := range s.runners {
		r.do(func() { r.linkDown(l) })
	}
}

// Receive implements link.Handler. A message for a volume that does not run here
// is dropped: it can only be the first of an exchange, and those are repeated.
func (s switchboard) Receive(l *link.Link, frame *buffer.Buffer) error {
	id, message, err := wire.Version(l.Version()).Decode(frame)
	if err != nil {
		return err
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	if r := s.runners[id]; r != nil {
		r.mailbox.post(event{from: replication.Node(l.Peer()), message: message, frame: frame})
	}
	return nil
}
