package site

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/cork"
)

// A frame is four bytes of length, big-endian, and that much data. An empty one
// is a heartbeat: a proxy on the way would answer TCP's own for a dead peer.
const (
	headerBytes   = 4
	maxFrameBytes = 128 << 10
	// endOfStream, as a length, tells a close from a broken link.
	endOfStream = 1<<32 - 1
)

const (
	heartbeatInterval = 2 * time.Second
	silenceLimit      = 8 * time.Second
	// secondLook is how long we read on after the peer seems to have gone silent.
	secondLook = 50 * time.Millisecond
	// lingerLimit is how long the peer has to take what was written before Close.
	lingerLimit = time.Minute
	// unsentBytes bounds what waits in the kernel, but not what is in flight.
	unsentBytes = 256 << 10
)

// conn is a stream over frames. Two goroutines stand between its user and the
// socket, so heartbeats go on whether or not the user reads or writes.
type conn struct {
	// Conn is the user's end of a pipe, and inner the goroutines' end.
	net.Conn
	inner net.Conn
	// socket lies beneath the TLS that carries the frames.
	socket net.Conn
	// caller is set at a gateway.
	caller Identity
	closed atomic.Bool
	// ended has the reason as its cause, which is io.EOF if the peer closed.
	ended context.Context
	end   context.CancelCauseFunc
}

func newConn(socket net.Conn, corked *cork.Conn, secure net.Conn) *conn {
	c := &conn{socket: socket}
	c.Conn, c.inner = net.Pipe()
	c.ended, c.end = context.WithCancelCause(context.Background())
	go func() {
		if err := c.send(corked, secure); err != nil {
			c.abort(broken(err))
		}
	}()
	go func() {
		if err := c.receive(patientReader{secure}); err != nil {
			c.abort(broken(err))
			return
		}
		c.finish(io.EOF)
	}()
	return c
}

func broken(err error) error {
	if Silent(err) {
		return err
	}
	return call.Refuse(ReasonUnreachable, "the link between the sites broke: %v", withoutAddresses(err))
}

var errSilent = call.Refuse(ReasonUnreachable, "nothing has come over the link between the sites for %v", silenceLimit)

// Silent reports whether a connection ended because nothing was heard on it.
func Silent(err error) bool { return errors.Is(err, errSilent) }

// withoutAddresses leaves out ports that differ each time, which would make a condition change.
func withoutAddresses(err error) error {
	if operation, ok := errors.AsType[*net.OpError](err); ok {
		return operation.Err
	}
	return err
}

// tune leaves the buffers' sizes alone: setting one turns off the kernel's own
// sizing, which may go higher than a process may ask for.
func tune(socket net.Conn) {
	tcp, ok := socket.(*net.TCPConn)
	if !ok {
		return
	}
	if raw, err := tcp.SyscallConn(); err == nil {
		// Without it, the queue is only longer.
		_ = raw.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, unsentBytes)
		})
	}
}

func (c *conn) send(socket *cork.Conn, w io.Writer) error {
	frame := make([]byte, headerBytes+maxFrameBytes)
	for {
		_ = c.inner.SetReadDeadline(time.Now().Add(heartbeatInterval)) // a failure shows in the read
		n, err := c.inner.Read(frame[headerBytes:])
		length := uint32(n)
		if errors.Is(err, io.EOF) {
			length = endOfStream
		} else if errors.Is(err, io.ErrClosedPipe) {
			return nil
		}
		binary.BigEndian.PutUint32(frame, length)
		// After the end, the peer closes the socket. If we did, a heartbeat left
		// unread would make the kernel drop what it has not yet delivered.
		socket.Cork()
		_, err = w.Write(frame[:headerBytes+n])
		if err = cmp.Or(err, socket.Uncork()); err != nil || length == endOfStream {
			return err
		}
	}
}

// receive returns nil at the end of the stream.
func (c *conn) receive(r io.Reader) error {
	buffer := make([]byte, maxFrameBytes)
	for {
		if _, err := io.ReadFull(r, buffer[:headerBytes]); err != nil {
			return err
		}
		length := binary.BigEndian.Uint32(buffer)
		if length == endOfStream {
			return nil
		} else if length > maxFrameBytes {
			return fmt.Errorf("a frame of %d bytes is longer than %d", length, maxFrameBytes)
		}
		if _, err := io.ReadFull(r, buffer[:length]); err != nil {
			return err
		}
		if length > 0 {
			_, _ = c.inner.Write(buffer[:length]) // after Close, data is dropped
		}
	}
}

// patientReader fails when the peer has gone silent.
type patientReader struct{ net.Conn }

// Read looks twice. If this process was stalled the first deadline may have passed
// with bytes waiting, and a read past its deadline does not look for them.
func (r patientReader) Read(p []byte) (int, error) {
	for _, wait := range [...]time.Duration{silenceLimit, secondLook} {
		_ = r.SetReadDeadline(time.Now().Add(wait)) // a failure shows in the read
		if n, err := r.Conn.Read(p); !errors.Is(err, os.ErrDeadlineExceeded) {
			return n, err
		} else if n > 0 {
			return n, nil
		}
	}
	return 0, errSilent
}

func (c *conn) finish(cause error) {
	c.end(cause)
	c.inner.Close()
	c.socket.Close()
}

// abort also drops what the kernel has not sent.
func (c *conn) abort(cause error) {
	if tcp, ok := c.socket.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0) // it is closed already
	}
	c.finish(cause)
}

func (c *conn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	return n, c.explain(err)
}

func (c *conn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	if err = c.explain(err); errors.Is(err, io.EOF) {
		err = io.ErrClosedPipe
	}
	return n, err
}

func (c *conn) explain(err error) error {
	switch {
	case err == nil || errors.Is(err, os.ErrDeadlineExceeded):
		return err
	case c.closed.Load():
		return net.ErrClosed
	}
	return context.Cause(c.ended)
}

// Close returns at once. What was written still goes out.
func (c *conn) Close() error {
	if !c.closed.Swap(true) {
		linger := time.AfterFunc(lingerLimit, func() { c.abort(net.ErrClosed) })
		context.AfterFunc(c.ended, func() { linger.Stop() })
	}
	return c.Conn.Close()
}

func (c *conn) LocalAddr() net.Addr  { return c.socket.LocalAddr() }
func (c *conn) RemoteAddr() net.Addr { return c.socket.RemoteAddr() }
