package link

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/godwit-storage/godwit/internal/pki"
)

const handshakeTimeout = 2 * time.Second

// After the preambles the node with the lower name, whichever dialled, sends one
// byte that says whether the connection becomes the pair's link. With a single
// judge, simultaneous dials cannot leave each end holding a different one.
const (
	verdictLink      = 1
	verdictDuplicate = 2
)

var (
	errDuplicate = errors.New("the pair already has a link")
	errReplaced  = errors.New("replaced by a newer connection")
)

// establish makes conn a running link, or closes it. want is the node that we
// dialled, and is empty if the peer dialled us. ctx bounds only the handshake.
func (m *Mesh) establish(ctx context.Context, conn net.Conn, want string) error {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	stop := context.AfterFunc(ctx, func() { conn.Close() })

	var previous *Link
	l, err := m.introduce(conn, want)
	if err == nil {
		previous, err = m.settle(l)
	}
	installed := err == nil
	// Stop before Up, or a handler that changes the wanted peers could close its new link.
	if !stop() {
		err = fmt.Errorf("handshake: %w", ctx.Err())
	}
	if !installed {
		conn.Close()
		return err
	}
	if err != nil {
		l.fail(err)
	}
	go m.run(l, previous)
	return err
}

// introduce runs TLS and exchanges preambles.
func (m *Mesh) introduce(conn net.Conn, want string) (*Link, error) {
	var peer string
	config, err := pki.TLSConfig(m.options.Credentials, func(name string) error {
		peer = name
		switch {
		case want != "" && name != want:
			return fmt.Errorf("reached node %q instead of %q", name, want)
		case name == m.options.Node:
			return fmt.Errorf("the peer has this node's own name, %q", name)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	socket := newSocket(conn)
	var stream *tls.Conn
	if want == "" {
		stream = tls.Server(socket, config)
	} else {
		stream = tls.Client(socket, config)
	}
	if err := stream.Handshake(); err != nil {
		return nil, err
	}

	// Read even if the write fails: a peer that refused our certificate has left an alert that says so.
	_, writeErr := stream.Write(m.options.Protocol.preamble(m.incarnation).encode())
	theirs, err := readPreamble(stream)
	var agreed terms
	if err == nil {
		agreed, err = m.options.Protocol.agree(theirs)
	}
	if err == nil {
		err = writeErr
	}
	if err != nil {
		return nil, fmt.Errorf("greet node %q: %w", peer, err)
	}
	l := newLink(peer, theirs.incarnation, socket, stream, m.options.Silence)
	l.terms = agreed
	return l, nil
}

// settle gives or obeys the verdict. On success l is installed.
func (m *Mesh) settle(l *Link) (previous *Link, err error) {
	if m.options.Node < l.peer {
		return m.judge(l)
	}
	var verdict [1]byte
	if _, err := io.ReadFull(l.stream, verdict[:]); err != nil {
		return nil, err
	}
	switch verdict[0] {
	case verdictLink:
		return m.install(l, func(*Link) bool { return true })
	case verdictDuplicate:
		return nil, errDuplicate
	default:
		return nil, fmt.Errorf("unknown verdict %d", verdict[0])
	}
}

// judge keeps a working link unless the peer has restarted. If the peer has
// merely lost that link, our next heartbeat finds out, and its next dial succeeds.
func (m *Mesh) judge(l *Link) (previous *Link, err error) {
	previous, err = m.install(l, func(current *Link) bool { return current.closed() || current.incarnation != l.incarnation })
	verdict := []byte{verdictLink}
	if err != nil {
		verdict[0] = verdictDuplicate
	}
	if _, writeErr := l.stream.Write(verdict); writeErr != nil {
		l.fail(writeErr)
	}
	return previous, err
}
