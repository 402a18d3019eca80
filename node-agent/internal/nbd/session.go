package nbd

import (
	"bufio"
	"context"
	"io"
	"log/slog"
	"net"
	"time"

	"github.com/godwit-storage/godwit/internal/nbdproto"
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
)

// hangupInterval is how often a reader with a full window looks for a hangup.
const hangupInterval = 5 * time.Millisecond

// socketBytes lets the reply to a large read leave without waking us for each part.
const socketBytes = 1 << 20

// session is the transmission phase of a connection. One goroutine reads and
// submits requests, and another writes replies as they complete.
//
// The reader also closes the device, so nothing is ever submitted after Close.
type session struct {
	terms
	conn    net.Conn
	in      *bufio.Reader
	window  *window
	replier *replier
	hangup  *hangupProbe
	recheck *time.Timer
	header  [nbdproto.RequestSize]byte
}

func newSession(conn net.Conn, in *bufio.Reader, t terms, log *slog.Logger) *session {
	if socket, ok := conn.(*net.UnixConn); ok {
		_ = socket.SetWriteBuffer(socketBytes) // The kernel may grant less, which only costs speed.
	}
	return &session{
		terms:   t,
		conn:    conn,
		in:      in,
		window:  newWindow(),
		replier: newReplier(conn, t.structured, log),
		hangup:  newHangupProbe(conn),
		recheck: time.NewTimer(hangupInterval),
	}
}

// run returns when the device is closed and has completed every request.
func (s *session) run(ctx context.Context) error {
	drained := make(chan struct{})
	go func() {
		defer close(drained)
		s.replier.run(s.window)
	}()

	err := s.readRequests(ctx)
	s.window.end()
	if err == nil {
		select {
		case <-drained:
		case <-ctx.Done():
		}
	}
	// The socket goes first. Closing the device fails the requests that it holds,
	// and a client that is still there must retry those, not report them.
	s.conn.Close()
	s.device.Close()
	<-drained
	return err
}

// readRequests returns nil for NBD_CMD_DISC, and an error for a hard disconnect.
func (s *session) readRequests(ctx context.Context) error {
	for {
		if _, err := io.ReadFull(s.in, s.header[:]); err != nil {
			return err
		}
		header, err := nbdproto.ParseRequest(&s.header)
		if err != nil {
			return err
		}
		if header.Command == nbdproto.CmdDisc {
			return nil
		}
		if op, reason := s.check(header); reason != nil {
			err = s.refuse(ctx, header, reason)
		} else {
			err = s.submit(ctx, header, op)
		}
		if err != nil {
			return err
		}
	}
}

func (s *session) submit(ctx context.Context, header nbdproto.Request, op blockio.Op) error {
	var cost int64
	switch op {
	case blockio.Read, blockio.Write:
		cost = int64(header.Length)
	case blockio.Status:
		cost = maxStatusBytes
	}
	r, err := s.admit(ctx, cost)
	if err != nil {
		return err
	}
	r.header = header
	r.io = blockio.Request{
		Op:     op,
		Offset: int64(header.Offset),
		Length: int64(header.Length),
		FUA:    header.Flags&nbdproto.CmdFlagFUA != 0 && op.Changes(),
		Done:   r.done,
	}
	if op == blockio.Write {
		r.io.Data = buffer.Get(int(header.Length))
		if _, err := io.ReadFull(s.in, r.io.Data.B); err != nil {
			r.io.Data.Release()
			s.window.release(r)
			return err
		}
	}
	s.device.Submit(&r.io)
	return nil
}

func (s *session) refuse(ctx context.Context, header nbdproto.Request, reason error) error {
	// A refused write still has its payload, which must not be taken for requests.
	if header.Command == nbdproto.CmdWrite {
		if _, err := io.CopyN(io.Discard, s.in, int64(header.Length)); err != nil {
			return err
		}
	}
	r, err := s.admit(ctx, 0)
	if err != nil {
		return err
	}
	r.header = header
	s.window.complete(r, reason)
	return nil
}

// admit waits for room in the window.
func (s *session) admit(ctx context.Context, cost int64) (*request, error) {
	for {
		if r := s.window.acquire(cost); r != nil {
			return r, nil
		}
		s.recheck.Reset(hangupInterval)
		select {
		case <-s.window.freed:
		case <-s.recheck.C:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		// Look even if there is now room. Writes that a dead client left in the
		// socket must not land on top of its successor's.
		if s.hangup.happened() {
			return nil, io.EOF
		}
	}
}
