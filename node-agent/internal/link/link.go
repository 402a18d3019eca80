// Package link keeps one mutually authenticated TLS 1.3 connection for each pair
// of nodes, and carries opaque frames and heartbeats on it.
//
// A link delivers a prefix of the frames sent on it, in order. Pings and pongs
// travel in that same order, which is what leases rest on: see Link.Renewed.
//
// Every method is safe for concurrent use, and all but Mesh.Serve may be called from a Handler.
package link

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
)

const trimInterval = time.Second

var errClosed = errors.New("closed by this node")

// Handler is told about links. Calls for one peer never overlap; calls for different peers may.
type Handler interface {
	// Up comes before any Receive of the link.
	Up(*Link)
	// Receive takes one frame and its reference, on the link's reader goroutine.
	// It must not block. An error closes the link.
	Receive(*Link, *buffer.Buffer) error
	// Down comes once for each Up: after the connection is closed and the last
	// Receive has returned, and before Up of the next link to that peer.
	Down(*Link)
}

// Link is one connection to a peer. Once closed it stays so, and the next connection is a new Link.
type Link struct {
	peer        string
	incarnation uint64
	terms       terms
	socket      *socket
	stream      io.ReadWriter // TLS over socket
	born        time.Time

	queue queue
	pulse pulse
	heard atomic.Uint64 // bytes of frames read

	// open ends when the link closes, with the reason as its cause.
	open   context.Context
	cancel context.CancelCauseFunc
	// down is closed once the handler has heard the last of this link and of every earlier one to the peer.
	down chan struct{}
}

func newLink(peer string, incarnation uint64, socket *socket, stream io.ReadWriter, silence time.Duration) *Link {
	l := &Link{
		peer:        peer,
		incarnation: incarnation,
		socket:      socket,
		stream:      stream,
		born:        time.Now(),
		queue:       queue{ready: make(chan struct{}, 1), limit: maxQueuedBytes},
		pulse:       pulse{silence: silence},
		down:        make(chan struct{}),
	}
	l.open, l.cancel = context.WithCancelCause(context.Background())
	return l
}

// Peer is the name of the node at the other end, as its certificate gives it.
func (l *Link) Peer() string { return l.peer }

// Send queues one frame and never waits for the network. It calls encode before
// returning, or not at all if the link is closed. encode appends the frame to
// dst, whose earlier bytes it leaves alone, and must neither keep dst nor call Send.
//
// A frame longer than MaxFrame, or a backlog of more than 512 MiB, closes the link.
func (l *Link) Send(encode func(dst []byte) []byte) {
	if l.closed() {
		return
	}
	if _, err := l.queue.push(dataFrame, encode); err != nil {
		l.fail(err)
	}
}

// Renewed is a monotonic time taken before we queued the newest ping that the
// peer has answered, or zero if it has answered none. It takes no lock.
//
// The peer answered after that time, and after receiving every frame that we
// queued before the ping. Every frame that it queued before answering has been
// through our Receive.
func (l *Link) Renewed() time.Time {
	renewed := l.pulse.renewed.Load()
	if renewed == 0 {
		return time.Time{}
	}
	return l.born.Add(time.Duration(renewed - 1))
}

// Close drops the connection and the frames still queued. It does not wait for Down.
func (l *Link) Close() { l.fail(errClosed) }

// fail closes the socket and not TLS, whose goodbye could wait on a full buffer.
func (l *Link) fail(cause error) {
	l.cancel(cause)
	l.socket.Close()
}

func (l *Link) closed() bool { return l.open.Err() != nil }

// carry moves frames until the link closes, and returns why it did.
func (l *Link) carry(handler Handler, heartbeat time.Duration) error {
	l.socket.silence = l.pulse.silence
	var loops sync.WaitGroup
	loops.Go(func() { l.fail(l.writeFrames()) })
	loops.Go(func() { l.fail(l.beat(heartbeat)) })
	l.fail(l.readFrames(handler))
	loops.Wait()
	l.queue.fail(errClosed)
	return context.Cause(l.open)
}

func (l *Link) beat(interval time.Duration) error {
	pings, trims := time.NewTicker(interval), time.NewTicker(trimInterval)
	defer pings.Stop()
	defer trims.Stop()
	ping := func() error { return l.pulse.send(&l.queue, time.Since(l.born), l.heard.Load()) }
	err := ping()
	for err == nil {
		select {
		case <-pings.C:
			err = ping()
		case <-trims.C:
			l.queue.trim()
		case <-l.open.Done():
			err = errClosed
		}
	}
	return err
}

func (l *Link) writeFrames() error {
	var batch [][]byte
	for {
		select {
		case <-l.queue.ready:
		case <-l.open.Done():
			return errClosed
		}
		batch = l.queue.take(batch)
		// Send drops frames from the moment of closing, which is just before the
		// socket closes. A pong queued after a dropped frame must not get out.
		if l.closed() {
			return errClosed
		}
		l.socket.Cork()
		for i, chunk := range batch {
			if _, err := l.stream.Write(chunk); err != nil {
				return err
			}
			l.queue.recycle(chunk)
			batch[i] = nil
		}
		if err := l.socket.Uncork(); err != nil {
			return err
		}
	}
}

// readFrames deals with each frame before it reads the next. A pong is thus
// queued, and a pong is believed, only after the frames ahead of it were received.
func (l *Link) readFrames(handler Handler) error {
	// Counting within frames shows progress through a large one.
	in := readerFunc(func(p []byte) (int, error) {
		n, err := l.stream.Read(p)
		l.heard.Add(uint64(n))
		return n, err
	})
	header := make([]byte, frameHeaderSize)
	for {
		if _, err := io.ReadFull(in, header); err != nil {
			return err
		}
		kind, length, err := parseFrameHeader(header)
		if err != nil {
			return err
		}
		payload := buffer.Get(length)
		if _, err := io.ReadFull(in, payload.B); err != nil {
			return err
		}
		// Frames may still be buffered after the socket has closed.
		if l.closed() {
			return errClosed
		}
		if err := l.dispatch(handler, kind, payload); err != nil {
			return err
		}
	}
}

func (l *Link) dispatch(handler Handler, kind frameKind, payload *buffer.Buffer) error {
	if kind == dataFrame {
		if err := handler.Receive(l, payload); err != nil {
			return fmt.Errorf("receive: %w", err)
		}
		return nil
	}
	defer payload.Release()
	if kind == pongFrame {
		return l.pulse.gotPong(be.Uint64(payload.B))
	}
	ping := parsePing(payload.B)
	if err := l.pulse.gotPing(ping); err != nil {
		return err
	}
	_, err := l.queue.push(pongFrame, func(dst []byte) []byte { return be.AppendUint64(dst, ping.nonce) })
	return err
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }
