package link

import (
	"bufio"
	"errors"
	"net"
	"os"
	"sync"
	"time"
)

const (
	socketReadSize  = 64 << 10
	socketWriteSize = 256 << 10
	// secondLook is how long we read on after the peer seems to have gone silent.
	secondLook = 10 * time.Millisecond
)

var errSilent = errors.New("the peer went silent")

// socket lies beneath TLS, which would otherwise make a system call for every
// record of 16 KiB. It also notices silence.
type socket struct {
	net.Conn
	in *bufio.Reader
	// silence is zero during the handshake, which has a deadline of its own.
	silence time.Duration

	// mu is needed because TLS also writes while reading, to answer or send an alert.
	mu     sync.Mutex
	corked *bufio.Writer
}

var writeBuffers = sync.Pool{New: func() any { return bufio.NewWriterSize(nil, socketWriteSize) }}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func newSocket(conn net.Conn) *socket {
	s := &socket{Conn: conn}
	s.in = bufio.NewReaderSize(readerFunc(s.fill), socketReadSize)
	return s
}

func (s *socket) Read(p []byte) (int, error) { return s.in.Read(p) }

// fill looks twice. If this process was stalled the first deadline may have
// passed with bytes waiting, and a read past its deadline does not look for them.
func (s *socket) fill(p []byte) (int, error) {
	if s.silence == 0 {
		return s.Conn.Read(p)
	}
	for _, wait := range [...]time.Duration{s.silence, secondLook} {
		if err := s.SetReadDeadline(time.Now().Add(wait)); err != nil {
			return 0, err
		}
		if n, err := s.Conn.Read(p); !errors.Is(err, os.ErrDeadlineExceeded) {
			return n, err
		}
	}
	return 0, errSilent
}

func (s *socket) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.corked != nil {
		return s.corked.Write(p)
	}
	return s.Conn.Write(p)
}

// cork gathers writes until uncork, in a buffer that is borrowed for that long.
func (s *socket) cork() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.corked = writeBuffers.Get().(*bufio.Writer)
	s.corked.Reset(s.Conn)
}

func (s *socket) uncork() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	err := s.corked.Flush()
	s.corked.Reset(nil)
	writeBuffers.Put(s.corked)
	s.corked = nil
	return err
}
