package nbd

import (
	"sync"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
)

const (
	maxRequestsInFlight = 256
	maxBytesInFlight    = 2 * blockio.MaxTransfer
)

// window holds a connection's requests in flight. A request is in flight from
// acquire, through complete and collect, until release. As that is after its
// reply is written, a client that does not read stops being read.
type window struct {
	// freed is signalled after a release. The reader waits on it.
	freed chan struct{}

	mu        sync.Mutex
	collector sync.Cond
	requests  int
	bytes     int64
	completed []*request
	idle      []*request
	ended     bool
}

func newWindow() *window {
	w := &window{freed: make(chan struct{}, 1)}
	w.collector.L = &w.mu
	return w
}

// acquire returns a slot, or nil if the window is full.
func (w *window) acquire(cost int64) *request {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.requests == maxRequestsInFlight || w.bytes+cost > maxBytesInFlight {
		return nil
	}
	w.requests++
	w.bytes += cost
	var r *request
	if last := len(w.idle) - 1; last >= 0 {
		r, w.idle = w.idle[last], w.idle[:last]
	} else {
		r = w.newSlot()
	}
	r.cost = cost
	return r
}

func (w *window) newSlot() *request {
	r := new(request)
	r.done = func(_ *blockio.Request, err error) { w.complete(r, err) }
	return r
}

func (w *window) complete(r *request, err error) {
	r.err = err
	w.mu.Lock()
	w.completed = append(w.completed, r)
	w.mu.Unlock()
	w.collector.Signal()
}

// collect waits for completed requests, and keeps spare to hold the next ones.
// It returns none once the window has ended and is empty.
func (w *window) collect(spare []*request) []*request {
	w.mu.Lock()
	defer w.mu.Unlock()
	for len(w.completed) == 0 && (!w.ended || w.requests > 0) {
		w.collector.Wait()
	}
	batch := w.completed
	w.completed = spare[:0]
	return batch
}

func (w *window) release(batch ...*request) {
	w.mu.Lock()
	for _, r := range batch {
		w.requests--
		w.bytes -= r.cost
		*r = request{done: r.done}
	}
	w.idle = append(w.idle, batch...)
	w.mu.Unlock()
	select {
	case w.freed <- struct{}{}:
	default:
	}
}

// end says that the reader will neither acquire nor release again.
func (w *window) end() {
	w.mu.Lock()
	w.ended = true
	w.mu.Unlock()
	w.collector.Signal()
}
