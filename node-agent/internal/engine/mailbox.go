package engine

import (
	"sync"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	"github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// event is a message from a peer, a request from a client, or a call.
type event struct {
	from    replication.Node
	message replication.Message
	frame   *buffer.Buffer

	client  *host.Client
	request *blockio.Request

	call func()
}

// mailbox queues a volume's events. Posting never blocks, so one slow volume
// cannot hold up a link; the protocol's windows bound what is queued.
type mailbox struct {
	mu     sync.Mutex
	events []event
	closed bool
	ready  chan struct{}
}

func (m *mailbox) post(e event) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closed {
		return false
	}
	if m.events = append(m.events, e); len(m.events) == 1 {
		select {
		case m.ready <- struct{}{}:
		default:
		}
	}
	return true
}

// take returns what is queued, and keeps the last batch's memory for the next.
func (m *mailbox) take(last []event) []event {
	clear(last)
	m.mu.Lock()
	defer m.mu.Unlock()
	events := m.events
	m.events = last[:0]
	return events
}

func (m *mailbox) closeIfEmpty() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.closed = len(m.events) == 0
	return m.closed
}
