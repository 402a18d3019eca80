package call

import (
	"io"
	"net"
	"time"

	"github.com/godwit-storage/godwit/internal/screen"
)

const (
	// marker precedes TLS on a call's connection. A link starts with TLS at once.
	marker = 'C'

	markerTimeout = 2 * time.Second
	// maxUnsorted bounds the connections that have sent nothing yet. More wait in the kernel.
	maxUnsorted = 256
)

// Split shares a port between links and calls. Closing links closes l, and both
// end when l does.
func Split(l net.Listener) (links, calls net.Listener) {
	linkOutlet, callOutlet := screen.NewOutlet(l.Addr(), l.Close), screen.NewOutlet(l.Addr(), nil)
	go screen.Each(l, maxUnsorted, func(conn net.Conn) {
		if !sort(conn, linkOutlet, callOutlet) {
			conn.Close()
		}
	}, linkOutlet, callOutlet)
	return linkOutlet, callOutlet
}

// sort reports whether either outlet has taken the connection.
func sort(conn net.Conn, links, calls *screen.Outlet) bool {
	first := make([]byte, 1)
	_ = conn.SetReadDeadline(time.Now().Add(markerTimeout)) // a failure shows in the read
	_, err := io.ReadFull(conn, first)
	_ = conn.SetReadDeadline(time.Time{})
	if err != nil {
		return false
	}
	if first[0] != marker {
		return links.Offer(&prefixed{conn, first})
	}
	if tcp, ok := conn.(*net.TCPConn); ok {
		_ = tcp.SetKeepAliveConfig(keepAlive) // the default is only slower
	}
	return calls.Offer(conn)
}

// prefixed is a connection of which some bytes have been read ahead.
type prefixed struct {
	net.Conn
	ahead []byte
}

func (c *prefixed) Read(p []byte) (int, error) {
	if len(c.ahead) == 0 {
		return c.Conn.Read(p)
	}
	n := copy(p, c.ahead)
	c.ahead = c.ahead[n:]
	return n, nil
}
