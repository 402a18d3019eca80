package fuseloop

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/device/frontend"
)

// maxCalls leaves room for flushes and discards beside the background requests.
// At the bound the server stops reading.
const maxCalls = 2 * maxBackground

var (
	errBadRange  = errors.New("the range is unaligned or lies outside the volume")
	errBadAnswer = errors.New("bug: the volume's answer does not fit the read")
)

// call is one request in flight. It is reused, so the steady state allocates nothing.
type call struct {
	request request
	io      blockio.Request
	err     error
	done    func(*blockio.Request, error)
}

// server carries a connection's I/O. One goroutine reads and submits, and another
// replies, so that the volume's goroutine makes no system call for us.
type server struct {
	reader   reader
	volume   blockio.Device
	log      *slog.Logger
	warnings rate.Sometimes
	// Each channel has room for every call.
	idle, completed chan *call

	header  [outHeaderSize]byte
	written [8]byte
}

func newServer(fd int, volume blockio.Device, log *slog.Logger) *server {
	s := &server{
		reader: reader{fd: fd}, volume: volume, log: log, warnings: rate.Sometimes{Interval: 10 * time.Second},
		idle: make(chan *call, maxCalls), completed: make(chan *call, maxCalls),
	}
	for range maxCalls {
		c := new(call)
		c.done = func(_ *blockio.Request, err error) {
			c.err = err
			s.completed <- c
		}
		s.idle <- c
	}
	return s
}

// resend puts the requests that an earlier server took back in the queue.
func resend(fd int) error {
	if err := send(fd, new([outHeaderSize]byte), 0, notifyResend, nil); errors.Is(err, unix.ENODEV) {
		return frontend.ErrLost
	} else if err != nil {
		return fmt.Errorf("ask FUSE to resend requests: %w", err)
	}
	return nil
}

// run serves until ctx ends, and closes the descriptor.
func (s *server) run(ctx context.Context) error {
	replying, stop := context.WithCancel(ctx)
	var replier sync.WaitGroup
	replier.Go(func() {
		for {
			if c := next(replying, s.completed); c != nil {
				s.reply(c)
			} else {
				return
			}
		}
	})
	return s.reader.run(ctx, s.volume.Size, func(r request) error {
		s.submit(ctx, r)
		return nil
	}, func() {
		stop()
		replier.Wait()
	})
}

// next returns nil once ctx has ended.
func next(ctx context.Context, calls <-chan *call) *call {
	if ctx.Err() != nil {
		return nil
	}
	// A plain receive is much cheaper than a select of two.
	select {
	case c := <-calls:
		return c
	default:
	}
	select {
	case c := <-calls:
		return c
	case <-ctx.Done():
		return nil
	}
}

func (s *server) submit(ctx context.Context, r request) {
	c := next(ctx, s.idle)
	if c == nil {
		return
	}
	c.request = r
	if !r.allowed(s.volume.Size()) {
		c.done(nil, errBadRange)
		return
	}
	c.io = blockio.Request{Op: r.operation(), Offset: int64(r.offset), Length: int64(r.length), Done: c.done}
	if r.opcode == opWrite {
		c.io.Data = s.reader.payload(int(r.length))
	}
	s.volume.Submit(&c.io)
}

func (s *server) reply(c *call) {
	r := c.request
	var body []byte
	switch {
	case c.err != nil:
	case r.opcode == opWrite:
		native.PutUint32(s.written[:], uint32(r.length))
		body = s.written[:]
	case r.opcode != opRead:
	case c.io.Data == nil || uint64(len(c.io.Data.B)) != r.length:
		c.err = errBadAnswer
	default:
		body = c.io.Data.B
		defer c.io.Data.Release()
	}
	if err := errors.Join(c.err, send(s.reader.fd, &s.header, r.unique, -int32(errnoOf(c.err)), body)); err != nil {
		s.warnings.Do(func() {
			s.log.Warn("block device request failed", "opcode", r.opcode, "offset", r.offset, "length", r.length, "error", err)
		})
	}
	c.io, c.err = blockio.Request{}, nil
	s.idle <- c
}

// errnoOf never yields ENOSYS or EOPNOTSUPP: after either, the kernel would stop
// sending flushes or discards.
func errnoOf(err error) unix.Errno {
	switch {
	case err == nil:
		return 0
	case errors.Is(err, blockio.ErrNoSpace):
		return unix.ENOSPC
	}
	return unix.EIO
}
