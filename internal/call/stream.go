package call

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
)

// maxOpeningBytes bounds the answer that accepts or refuses a stream.
const maxOpeningBytes = 1 << 20

// Stream is the path of a call that takes JSON and then hands both sides the connection.
type Stream[In any] string

// Open makes the call. ctx bounds only the opening.
func (s Stream[In]) Open(ctx context.Context, c *Client, node string, in In) (net.Conn, error) {
	conn, err := c.dial(ctx, node)
	if err != nil {
		return nil, fmt.Errorf("call node %s: %w", node, err)
	}
	return s.OpenOn(ctx, conn, in)
}

// OpenOn makes the call on a new connection, which it closes if it fails.
func (s Stream[In]) OpenOn(ctx context.Context, conn net.Conn, in In) (net.Conn, error) {
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	opened, err := s.upgrade(ctx, conn, in)
	if !stop() {
		err = context.Cause(ctx) // Any refusal may be only of the closed connection.
	}
	if err != nil {
		conn.Close()
		return nil, err
	}
	return opened, nil
}

func (s Stream[In]) upgrade(ctx context.Context, conn net.Conn, in In) (net.Conn, error) {
	body, err := json.Marshal(in)
	if err != nil {
		return nil, fmt.Errorf("encode %s: %w", s, err)
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "https://godwit"+string(s), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	if err := request.Write(conn); err != nil {
		return nil, err
	}
	// ReadResponse puts no bound on headers, and the other side may be another site.
	reader := bufio.NewReader(io.LimitReader(conn, maxOpeningBytes))
	response, err := http.ReadResponse(reader, request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusSwitchingProtocols {
		return nil, refusalIn(response)
	}
	return withBuffered(conn, reader), nil
}

func withBuffered(conn net.Conn, reader *bufio.Reader) net.Conn {
	ahead, _ := reader.Peek(reader.Buffered())
	return &prefixed{conn, bytes.Clone(ahead)}
}

// Handle makes mux answer the call. accept refuses it, or returns the function
// that serves it. The connection is closed when that returns or ctx ends.
func (s Stream[In]) Handle(mux *http.ServeMux, accept func(context.Context, In) (serve func(net.Conn), err error)) {
	handle(mux, string(s), func(w http.ResponseWriter, r *http.Request, in In) error {
		serve, err := accept(r.Context(), in)
		if err != nil {
			return err
		}
		conn, buffers, err := http.NewResponseController(w).Hijack()
		if err != nil {
			// serve still runs, to release what accept took.
			closed, _ := net.Pipe()
			closed.Close()
			serve(closed)
			return err
		}
		defer conn.Close()
		defer context.AfterFunc(r.Context(), func() { conn.Close() })()
		_, _ = conn.Write([]byte("HTTP/1.1 101 Switching Protocols\r\n\r\n")) // serve finds out
		serve(withBuffered(conn, buffers.Reader))
		return nil
	})
}
