package link

import (
	"errors"
	"fmt"
	"sync"
)

const (
	maxQueuedBytes = 512 << 20
	// chunkSize is the length past which a chunk takes no more frames. A backlog
	// is thus many chunks, and growing it never copies more than this.
	chunkSize = 256 << 10
	// maxSpareBytes bounds the written chunks that are kept for reuse.
	maxSpareBytes = 64 << 20
	// idleBytes is the traffic between trims under which a link counts as idle.
	idleBytes = 16 << 10
)

var errBacklog = errors.New("the peer has fallen too far behind")

// queue holds encoded frames until they are written. Once it has refused a frame
// it refuses all, so that the peer never sees a stream with a gap.
type queue struct {
	// ready is signalled after a push. The writer waits on it.
	ready chan struct{}
	limit uint64

	mu     sync.Mutex
	err    error
	chunks [][]byte
	// pushed and written are offsets in the stream of frames.
	pushed, written uint64
	pushedAtTrim    uint64
	spare           [][]byte
	spareBytes      int
}

// push returns the offset at which the frame ends.
func (q *queue) push(kind frameKind, encode func([]byte) []byte) (uint64, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.err != nil {
		return 0, q.err
	}
	if len(q.chunks) == 0 || len(q.chunks[len(q.chunks)-1]) >= chunkSize {
		q.chunks = append(q.chunks, q.emptyChunkLocked())
	}
	tail := &q.chunks[len(q.chunks)-1]
	var length int
	*tail, length = appendFrame(*tail, kind, encode)
	q.pushed += uint64(frameHeaderSize + length)

	switch {
	case length > MaxFrame:
		q.failLocked(fmt.Errorf("bug: sent a frame of %d bytes, and the limit is %d", length, MaxFrame))
	case q.pushed-q.written > q.limit:
		q.failLocked(errBacklog)
	}
	select {
	case q.ready <- struct{}{}:
	default:
	}
	return q.pushed, q.err
}

func (q *queue) emptyChunkLocked() []byte {
	last := len(q.spare) - 1
	if last < 0 {
		if len(q.chunks) > 0 { // there is a backlog, so this one will fill too
			return make([]byte, 0, chunkSize+chunkSize/2)
		}
		return nil
	}
	chunk := q.spare[last]
	q.spare[last], q.spare = nil, q.spare[:last]
	q.spareBytes -= cap(chunk)
	return chunk
}

// take removes every chunk, and keeps the previous batch's slice to hold the next ones.
func (q *queue) take(previous [][]byte) [][]byte {
	clear(previous)
	q.mu.Lock()
	defer q.mu.Unlock()
	batch := q.chunks
	q.chunks = previous[:0]
	return batch
}

// recycle takes back a chunk that has been written.
func (q *queue) recycle(chunk []byte) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.written += uint64(len(chunk))
	if q.spareBytes+cap(chunk) <= maxSpareBytes {
		q.spare = append(q.spare, chunk[:0])
		q.spareBytes += cap(chunk)
	}
}

// trim gives up large spare chunks if little was sent since the last trim.
func (q *queue) trim() {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.pushed-q.pushedAtTrim < idleBytes && q.spareBytes > idleBytes {
		q.spare, q.spareBytes = nil, 0
	}
	q.pushedAtTrim = q.pushed
}

// fail frees the queue's memory, as a handler may keep a closed link for long.
func (q *queue) fail(err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.failLocked(err)
}

func (q *queue) failLocked(err error) {
	q.err, q.chunks, q.spare, q.spareBytes = err, nil, nil, 0
}
