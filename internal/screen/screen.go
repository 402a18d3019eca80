// Package screen looks at new connections before a server sees them, so that a
// slow caller holds up no other.
package screen

import (
	"errors"
	"net"
	"sync"
	"time"
)

const acceptPause = 50 * time.Millisecond

// Each calls look with each connection of l, up to limit at once. More wait in the
// kernel. Once l is closed it closes the outlets, and waits for every look to end.
func Each(l net.Listener, limit int, look func(net.Conn), outlets ...*Outlet) {
	var looks sync.WaitGroup
	defer looks.Wait()
	slots := make(chan struct{}, limit)
	for {
		conn, err := l.Accept()
		if errors.Is(err, net.ErrClosed) {
			for _, outlet := range outlets {
				outlet.Close()
			}
			return
		} else if err != nil {
			time.Sleep(acceptPause) // out of descriptors, most likely
			continue
		}
		slots <- struct{}{}
		looks.Go(func() {
			defer func() { <-slots }()
			look(conn)
		})
	}
}

// Outlet is a listener for the connections that are offered to it.
type Outlet struct {
	address net.Addr
	conns   chan net.Conn
	closed  chan struct{}
	close   func() error
}

// NewOutlet returns a listener whose first Close also calls closing, unless that is nil.
func NewOutlet(address net.Addr, closing func() error) *Outlet {
	o := &Outlet{address: address, conns: make(chan net.Conn), closed: make(chan struct{})}
	o.close = sync.OnceValue(func() error {
		if close(o.closed); closing == nil {
			return nil
		}
		return closing()
	})
	return o
}

// Offer waits until the connection is accepted, and reports false if the outlet is closed first.
func (o *Outlet) Offer(conn net.Conn) bool {
	select {
	case o.conns <- conn:
		return true
	case <-o.closed:
		return false
	}
}

// Accept returns the next connection that is offered.
func (o *Outlet) Accept() (net.Conn, error) {
	select {
	case conn := <-o.conns:
		return conn, nil
	case <-o.closed:
		return nil, net.ErrClosed
	}
}

// Addr returns the address that the listener was made with.
func (o *Outlet) Addr() net.Addr { return o.address }

// Close ends every Accept and Offer.
func (o *Outlet) Close() error { return o.close() }
