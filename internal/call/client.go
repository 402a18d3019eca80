// Package call carries requests from the controller to agents and between agents:
// HTTP/1.1 over mutual TLS, on the port that the agents' links use. It is for all
// that is not replication, whose links must never queue behind other traffic.
//
// A call has no time limit but its context's.
package call

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"time"

	"github.com/godwit-storage/godwit/internal/pki"
)

const dialTimeout = 3 * time.Second

// keepAlive ends a quiet connection to a node that has vanished.
var keepAlive = net.KeepAliveConfig{Enable: true, Idle: 3 * time.Second, Interval: time.Second, Count: 4}

// Directory says where a node listens, and what to show it.
type Directory func(ctx context.Context, node string) (address string, credentials pki.Credentials, err error)

// Client calls nodes by name, and keeps connections for reuse. It is safe for concurrent use.
type Client struct {
	directory Directory
	transport *http.Transport
}

// NewClient returns a client with no connections.
func NewClient(directory Directory) *Client {
	c := &Client{directory: directory}
	c.transport = &http.Transport{
		DialTLSContext: func(ctx context.Context, _, target string) (net.Conn, error) {
			node, _, _ := net.SplitHostPort(target)
			return c.dial(ctx, node)
		},
		MaxIdleConnsPerHost: 32, IdleConnTimeout: time.Minute, DisableCompression: true,
		ReadBufferSize: 64 << 10, WriteBufferSize: 64 << 10,
	}
	return c
}

// Close drops the idle connections.
func (c *Client) Close() { c.transport.CloseIdleConnections() }

func (c *Client) dial(ctx context.Context, node string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	address, credentials, err := c.directory(ctx, node)
	if err != nil {
		return nil, err
	}
	if address == "" {
		return nil, errors.New("its address is not known")
	}
	config, err := pki.TLSConfig(credentials, func(peer string) error {
		if peer != node {
			return fmt.Errorf("reached node %q instead", peer)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	conn, err := (&net.Dialer{KeepAliveConfig: keepAlive}).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	secure := tls.Client(conn, config)
	if _, err = conn.Write([]byte{marker}); err == nil {
		err = secure.HandshakeContext(ctx)
	}
	if err != nil {
		conn.Close()
		return nil, err
	}
	return secure, nil
}

// Do makes a plain request, for bulk data. The caller closes the answer's body.
// A status other than 2xx is an *Error. Every request must be safe to repeat.
func (c *Client) Do(ctx context.Context, node, method, path string, body io.Reader) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, method, "https://"+node+path, body)
	if err != nil {
		return nil, err
	}
	if parts, ok := body.(*net.Buffers); ok {
		whole := slices.Clone(*parts)
		request.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(new(slices.Clone(whole))), nil }
		for _, part := range whole {
			request.ContentLength += int64(len(part))
		}
	}
	// This lets the transport try again when a kept connection turns out closed.
	request.Header["Idempotency-Key"] = nil
	response, err := c.transport.RoundTrip(request)
	if err != nil {
		return nil, fmt.Errorf("call node %s: %w", node, err)
	}
	if response.StatusCode/100 != 2 {
		defer response.Body.Close()
		if ctx.Err() != nil {
			// The node may have seen the connection close, and be answering only that.
			return nil, fmt.Errorf("call node %s: %w", node, context.Cause(ctx))
		}
		return nil, refusalIn(response)
	}
	return response, nil
}
