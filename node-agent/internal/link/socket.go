package link

import (
	"errors"
	"net"
	"os"
	"time"

	"github.com/godwit-storage/godwit/internal/cork"
)

// secondLook is how long we read on after the peer seems to have gone silent.
const secondLook = 10 * time.Millisecond

var errSilent = errors.New("the peer went silent")

// socket lies beneath TLS, and notices silence.
type socket struct {
	*cork.Conn
	// silence is zero during the handshake, which has a deadline of its own.
	silence time.Duration
}

func newSocket(conn net.Conn) *socket {
	s := new(socket)
	s.Conn = cork.New(watched{conn, &s.silence})
	return s
}

type watched struct {
	net.Conn
	silence *time.Duration
}

// Read looks twice. If this process was stalled the first deadline may have
// passed with bytes waiting, and a read past its deadline does not look for them.
func (w watched) Read(p []byte) (int, error) {
	if *w.silence == 0 {
		return w.Conn.Read(p)
	}
	for _, wait := range [...]time.Duration{*w.silence, secondLook} {
		if err := w.SetReadDeadline(time.Now().Add(wait)); err != nil {
			return 0, err
		}
		if n, err := w.Conn.Read(p); !errors.Is(err, os.ErrDeadlineExceeded) {
			return n, err
		}
	}
	return 0, errSilent
}
