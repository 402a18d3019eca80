package nbdclient

import (
	"fmt"
	"io"
	"net"
	"sync"
	"syscall"
	"time"

	"github.com/godwit-storage/godwit/internal/nbdproto"
)

const goodbyeTimeout = time.Second

// pipeline matches replies to the calls that wait for them.
//
// Only the receiving goroutine completes a call. It reads straight into the
// caller's slice, so no one else can tell when that slice is free again.
type pipeline struct {
	conn     net.Conn
	finished chan struct{} // closed once the receiver has failed every call

	sendMu sync.Mutex // held across a whole request, and taken before mu
	header [nbdproto.RequestSize]byte
	parts  [2][]byte
	vector net.Buffers

	mu         sync.Mutex
	waiting    map[uint64]*waiter
	lastCookie uint64
	err        error // why no new call is accepted
}

type waiter struct {
	into   []byte
	result chan error
}

var waiters = sync.Pool{New: func() any { return &waiter{result: make(chan error, 1)} }}

func startPipeline(conn net.Conn, in io.Reader) *pipeline {
	p := &pipeline{conn: conn, finished: make(chan struct{}), waiting: map[uint64]*waiter{}}
	go p.receive(in)
	return p
}

// call sends a request and waits for its reply. data is a read's destination or a write's source.
func (p *pipeline) call(request nbdproto.Request, data []byte) error {
	w := waiters.Get().(*waiter)
	defer func() {
		w.into = nil
		waiters.Put(w)
	}()
	if request.Command == nbdproto.CmdRead {
		w.into, data = data, nil
	}

	p.mu.Lock()
	err := p.err
	if err == nil {
		p.lastCookie++
		request.Cookie = p.lastCookie
		p.waiting[request.Cookie] = w
	}
	p.mu.Unlock()
	if err != nil {
		return err
	}

	p.send(request, data)
	return <-w.result
}

func (p *pipeline) send(request nbdproto.Request, data []byte) {
	p.sendMu.Lock()
	defer p.sendMu.Unlock()
	p.vector = append(p.parts[:0], request.Append(p.header[:0]))
	if len(data) > 0 {
		p.vector = append(p.vector, data)
	}
	if _, err := p.vector.WriteTo(p.conn); err != nil {
		p.refuseCalls(err)
		p.conn.Close()
	}
}

// refuseCalls reports whether the connection was healthy and idle until now.
func (p *pipeline) refuseCalls(cause error) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.err != nil {
		return false
	}
	p.err = disconnected(cause)
	return len(p.waiting) == 0
}

func (p *pipeline) receive(in io.Reader) {
	defer close(p.finished)
	var header [nbdproto.SimpleReplySize]byte
	var err error
	for err == nil {
		err = p.receiveOne(in, &header)
	}
	p.refuseCalls(err)
	p.conn.Close()

	p.mu.Lock()
	defer p.mu.Unlock()
	for _, w := range p.waiting {
		w.result <- p.err
	}
	clear(p.waiting)
}

func (p *pipeline) receiveOne(in io.Reader, header *[nbdproto.SimpleReplySize]byte) error {
	if _, err := io.ReadFull(in, header[:]); err != nil {
		return err
	}
	reply, err := nbdproto.ParseSimpleReply(header)
	if err != nil {
		return err
	}
	p.mu.Lock()
	w := p.waiting[reply.Cookie]
	delete(p.waiting, reply.Cookie)
	p.mu.Unlock()
	if w == nil {
		return fmt.Errorf("reply to unknown request %d", reply.Cookie)
	}

	if reply.Errno != 0 {
		w.result <- localErrno(reply.Errno)
		return nil
	}
	if _, err := io.ReadFull(in, w.into); err != nil {
		w.result <- disconnected(err)
		return err
	}
	w.result <- nil
	return nil
}

// close says goodbye only when idle. NBD_CMD_DISC would oblige the server to
// finish writes whose callers we are about to tell that they failed.
func (p *pipeline) close() {
	if p.refuseCalls(net.ErrClosed) && p.conn.SetWriteDeadline(time.Now().Add(goodbyeTimeout)) == nil {
		p.send(nbdproto.Request{Command: nbdproto.CmdDisc}, nil)
	}
	p.conn.Close()
	<-p.finished
}

// disconnected keeps only the text of its cause, so that a socket's errno, or
// io.EOF, is never taken for the server's answer.
func disconnected(cause error) error {
	return fmt.Errorf("%w: %s", ErrDisconnected, cause.Error())
}

func localErrno(errno nbdproto.Errno) syscall.Errno {
	switch errno {
	case nbdproto.EPERM:
		return syscall.EPERM
	case nbdproto.EIO:
		return syscall.EIO
	case nbdproto.ENOMEM:
		return syscall.ENOMEM
	case nbdproto.ENOSPC:
		return syscall.ENOSPC
	case nbdproto.EOVERFLOW:
		return syscall.EOVERFLOW
	case nbdproto.ENOTSUP:
		return syscall.ENOTSUP
	case nbdproto.ESHUTDOWN:
		return syscall.ESHUTDOWN
	default: // the protocol reads any unknown value as EINVAL
		return syscall.EINVAL
	}
}
