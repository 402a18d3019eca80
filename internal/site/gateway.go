package site

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/cork"
	"github.com/godwit-storage/godwit/internal/screen"
)

const (
	// maxHandshakes bounds the callers that have proved nothing yet. More wait in the kernel.
	maxHandshakes = 1024
	// requestTimeout is how long an admitted caller has to open its stream.
	requestTimeout = time.Minute
)

// Gateway is the listening end of the link.
type Gateway struct {
	// Key returns the cluster's. Each connection gets a new certificate from it.
	Key func() Key
	// Admit decides on a caller that has proved its identity, which anyone can have.
	// acceptance is nil unless the caller is pairing.
	Admit func(ctx context.Context, caller Identity, acceptance *Acceptance) error
	// Handler answers the one request of each admitted connection.
	Handler http.Handler
	Log     *slog.Logger
}

type connKey struct{}

// Caller returns who made the request that ctx belongs to.
func Caller(ctx context.Context) Identity { return connOf(ctx).caller }

// Cut ends the connection of the request that ctx belongs to, and drops what it has not sent.
func Cut(ctx context.Context) { connOf(ctx).abort(net.ErrClosed) }

func connOf(ctx context.Context) *conn {
	c, _ := ctx.Value(connKey{}).(*conn)
	return c
}

// Serve answers on l until ctx ends, and closes it.
func (g Gateway) Serve(ctx context.Context, l net.Listener) error {
	ctx, cancel := context.WithCancel(ctx)
	var handshakes sync.WaitGroup
	defer handshakes.Wait()
	defer cancel()
	admitted := screen.NewOutlet(l.Addr(), l.Close)
	context.AfterFunc(ctx, func() { admitted.Close() })
	handshakes.Go(func() {
		screen.Each(l, maxHandshakes, func(socket net.Conn) {
			if c, err := g.handshake(ctx, socket); err != nil {
				// The port is open to anyone, and the caller has been told.
				g.Log.Debug("refused a caller", "from", socket.RemoteAddr(), "error", err)
				socket.Close()
			} else if !admitted.Offer(c) {
				c.abort(net.ErrClosed)
			}
		}, admitted)
	})
	server := &http.Server{
		Handler:           g.Handler,
		ReadHeaderTimeout: requestTimeout,
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ConnContext:       func(ctx context.Context, c net.Conn) context.Context { return context.WithValue(ctx, connKey{}, c) },
		ErrorLog:          slog.NewLogLogger(g.Log.Handler(), slog.LevelWarn),
	}
	server.SetKeepAlivesEnabled(false)
	defer server.Close()
	if err := server.Serve(admitted); ctx.Err() == nil {
		return fmt.Errorf("serve other sites: %w", err)
	}
	return nil
}

func (g Gateway) handshake(ctx context.Context, socket net.Conn) (*conn, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	stop := context.AfterFunc(ctx, func() { socket.Close() })
	defer stop()
	tune(socket)
	corked := cork.New(socket)
	secure := tls.Server(corked, &tls.Config{
		MinVersion: tls.VersionTLS13,
		GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
			certificate, err := g.Key().issue(x509.ExtKeyUsageServerAuth, time.Now())
			if err != nil {
				return nil, err
			}
			return certificate.forTLS()
		},
	})
	request, err := readHello(secure)
	if err != nil && call.Reason(err) == "" {
		return nil, err
	}
	var caller Identity
	if err == nil {
		caller, err = verify(secure.ConnectionState(), x509.ExtKeyUsageClientAuth, "your cluster", time.Now())
	}
	if err == nil {
		err = g.Admit(ctx, caller, request.Acceptance)
	}
	if err != nil {
		refusal := &call.Error{Reason: call.Reason(err), Message: fmt.Sprintf("%.500s", err)}
		return nil, errors.Join(err, writeHello(secure, hello{Refusal: refusal}))
	}
	if err := writeHello(secure, hello{}); err != nil {
		return nil, err
	}
	c := newConn(socket, corked, secure)
	c.caller = caller
	return c, nil
}
