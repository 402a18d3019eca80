// Package nbd serves volumes over the Network Block Device protocol.
//
// Connections share nothing but the catalog, and each is bounded in requests and
// bytes, so a broken or stalled client costs a known amount and delays no other.
package nbd

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"sync"
	"syscall"
	"time"

	"golang.org/x/time/rate"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
)

const (
	// readBufferSize lets one read fetch many small requests. The bulk of a larger
	// payload bypasses the buffer.
	readBufferSize = 64 << 10
	acceptPause    = 50 * time.Millisecond
	warnInterval   = 10 * time.Second
)

type server struct {
	catalog        blockio.Catalog
	log            *slog.Logger
	maxConnections int
	// optionTimeout bounds each step of the handshake, opening the volume included.
	optionTimeout time.Duration
	// turnAwayTime is how long a client past maxConnections has to ask for an export.
	turnAwayTime time.Duration

	listenerWarnings, clientWarnings rate.Sometimes
}

func newServer(catalog blockio.Catalog, log *slog.Logger) *server {
	return &server{
		catalog:          catalog,
		log:              log,
		maxConnections:   maxConnections,
		optionTimeout:    30 * time.Second,
		turnAwayTime:     5 * time.Second,
		listenerWarnings: rate.Sometimes{Interval: warnInterval},
		clientWarnings:   rate.Sometimes{First: 10, Interval: warnInterval},
	}
}

// Serve serves the catalog until ctx ends, when it returns nil, or l is closed.
// Before returning it closes l, every connection and every device, and waits for
// the requests in flight.
//
// Those requests get no reply. A client that reconnects sends them again, whereas
// it would pass an error on to its guest.
func Serve(ctx context.Context, l net.Listener, catalog blockio.Catalog, log *slog.Logger) error {
	return newServer(catalog, log).serve(ctx, l)
}

func (s *server) serve(ctx context.Context, l net.Listener) error {
	var connections sync.WaitGroup
	defer connections.Wait()
	defer l.Close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { l.Close() })

	// start runs work in one of the slots, or reports that none is free.
	start := func(slots chan struct{}, work func()) bool {
		select {
		case slots <- struct{}{}:
			connections.Go(func() {
				defer func() { <-slots }()
				work()
			})
			return true
		default:
			return false
		}
	}
	serving, turningAway := make(chan struct{}, s.maxConnections), make(chan struct{}, maxTurningAway)
	for {
		conn, err := l.Accept()
		switch {
		case err == nil:
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return fmt.Errorf("accept NBD client: %w", err)
		default:
			// Running out of descriptors must not end the connections that we have.
			s.listenerWarnings.Do(func() { s.log.Warn("cannot accept an NBD client", "error", err) })
			time.Sleep(acceptPause)
			continue
		}
		served := start(serving, func() {
			if err := s.serveConn(ctx, conn); err != nil && ctx.Err() == nil && !isDeparture(err) {
				s.clientWarnings.Do(func() { s.log.Warn("dropped an NBD client", "error", err) })
			}
		})
		if !served {
			s.listenerWarnings.Do(func() { s.log.Warn("turned an NBD client away", "connections", s.maxConnections) })
			if !start(turningAway, func() { s.turnAway(ctx, conn) }) {
				conn.Close()
			}
		}
	}
}

func (s *server) serveConn(ctx context.Context, conn net.Conn) error {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()

	in := bufio.NewReaderSize(conn, readBufferSize)
	h := handshake{conn: conn, in: in, catalog: s.catalog, timeout: s.optionTimeout}
	terms, err := h.run(ctx)
	if err != nil {
		return fmt.Errorf("handshake: %w", err)
	}
	if err := newSession(conn, in, terms, s.log.With("export", terms.export)).run(ctx); err != nil {
		return fmt.Errorf("export %q: %w", terms.export, err)
	}
	return nil
}

// isDeparture reports whether err says only that the client went away.
func isDeparture(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, errAborted) ||
		errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
}
