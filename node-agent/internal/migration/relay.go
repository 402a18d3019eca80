package migration

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
	"github.com/godwit-storage/godwit/node-agent/internal/wire"
)

// After the grant, the tunnel carries frames of package wire, each after its length (32 bits, big-endian).
const (
	maxRelayFrame = blockio.MaxTransfer + 1<<20
	// maxRelayQueue ends a session that has more waiting than the attachments' windows can explain.
	maxRelayQueue = 512 << 20
)

var errNotRelayed = fmt.Errorf("%w: a message that is not relayed", codec.ErrMalformed)

// relay carries attachments' messages between the source's primary and the far one.
type relay struct {
	ctx  context.Context
	stop context.CancelCauseFunc
	line *engine.Line
	in   *io.PipeReader
	// epoch, unless it is zero, replaces that of every handle on its way out.
	epoch rep.Epoch

	mu     sync.Mutex
	queue  []byte
	queued chan struct{}
	// open has the cost of each unanswered request that has come in, and owed their sum.
	open map[rep.Handle]map[uint64]int64
	owed int64
}

// accountLocked bounds what another site's requests can make this agent hold. It sees the messages of both directions.
func (r *relay) accountLocked(m rep.Message, incoming bool) error {
	switch m := m.(type) {
	case *rep.Open:
		if incoming && r.open[m.Handle] == nil {
			r.open[m.Handle] = map[uint64]int64{}
		}
	case *rep.Request:
		if requests := r.open[m.Handle]; incoming && requests != nil {
			cost := int64(1 << 10)
			if m.Op == blockio.Read || m.Op == blockio.Write {
				cost += m.Length
			}
			requests[m.ID], r.owed = requests[m.ID]+cost, r.owed+cost
		}
	case *rep.Reply:
		r.owed -= r.open[m.Handle][m.ID]
		delete(r.open[m.Handle], m.ID)
	case *rep.Close:
		for _, cost := range r.open[m.Handle] {
			r.owed -= cost
		}
		delete(r.open, m.Handle)
	}
	if len(r.open) > rep.MaxOrigins || r.owed > maxRelayQueue || len(r.queue) > maxRelayQueue {
		return errors.New("too much I/O waits for the link between the sites")
	}
	return nil
}

// connect links the primary to the other end of a channel. The caller then runs the relay.
func (e *end) connect(ctx context.Context, c *channel, node rep.Node, from *inbox, epoch rep.Epoch) (r *relay, err error) {
	r = &relay{epoch: epoch, queued: make(chan struct{}, 1), open: map[rep.Handle]map[uint64]int64{}}
	r.ctx, r.stop = context.WithCancelCause(ctx)
	r.in = from.open(r.ctx)
	if r.line, err = e.reign.Connect(node, r.send); err != nil {
		r.stop(err)
		return nil, err
	}
	go func() { r.stop(r.pour(tunnelWriter{c, true})) }()
	return r, nil
}

// send runs on the volume's own goroutine, so it copies and never waits.
func (r *relay) send(m rep.Message) {
	handle := handleOf(m)
	if handle == nil {
		return
	}
	if r.epoch != 0 {
		handle.Epoch = r.epoch // the primary made the message for this one send
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.accountLocked(m, false); err != nil {
		r.stop(err)
	}
	if r.ctx.Err() != nil {
		return // nothing may follow a message that was dropped
	}
	start := len(r.queue)
	r.queue = wire.Encode(append(r.queue, 0, 0, 0, 0), wire.Volume{}, m)
	binary.BigEndian.PutUint32(r.queue[start:], uint32(len(r.queue)-start-4))
	select {
	case r.queued <- struct{}{}:
	default:
	}
}

// handleOf returns the handle of an attachment's message, and nil for any other.
func handleOf(m rep.Message) *rep.Handle {
	switch m := m.(type) {
	case *rep.Open:
		return &m.Handle
	case *rep.Opened:
		return &m.Handle
	case *rep.Close:
		return &m.Handle
	case *rep.Request:
		return &m.Handle
	case *rep.Reply:
		return &m.Handle
	case *rep.Noted:
		return &m.Handle
	}
	return nil
}

func (r *relay) pour(w io.Writer) error {
	for batch := []byte(nil); ; {
		select {
		case <-r.ctx.Done():
			return nil
		case <-r.queued:
		}
		if cap(batch) > farcopy.PartBytes {
			batch = nil
		}
		r.mu.Lock()
		batch, r.queue = r.queue, batch[:0]
		r.mu.Unlock()
		if _, err := w.Write(batch); err != nil {
			return err
		}
	}
}

// run gives the primary what screen makes of each message, unless that is nil, until the session ends.
func (r *relay) run(screen func(rep.Message) (rep.Message, error)) (err error) {
	defer r.line.Close()
	defer func() { r.stop(err) }()
	for {
		m, err := readRelayed(r.in)
		if err == nil {
			r.mu.Lock()
			err = r.accountLocked(m, true)
			r.mu.Unlock()
		}
		if err == nil {
			m, err = screen(m)
		}
		if err != nil {
			return err
		}
		if m != nil {
			r.line.Receive(m)
		}
	}
}

func readRelayed(r io.Reader) (rep.Message, error) {
	var header [4]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return nil, err
	}
	length := binary.BigEndian.Uint32(header[:])
	if length > maxRelayFrame {
		return nil, fmt.Errorf("%w: relayed frame of %d bytes", codec.ErrMalformed, length)
	}
	frame := buffer.Get(int(length))
	defer frame.Release()
	if _, err := io.ReadFull(r, frame.B); err != nil {
		return nil, err
	}
	_, m, err := wire.Decode(frame)
	return m, err
}
