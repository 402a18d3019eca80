package migration

import (
	"context"
	"io"
	"sync"
)

// tunnelBytes is the most that one message carries.
const tunnelBytes = 256 << 10

// inbox hands what is tunnelled to whoever reads it at present. With no reader it is dropped.
type inbox struct {
	mu sync.Mutex
	to *io.PipeWriter
}

// open returns the stream from here on, which ends with ctx.
func (b *inbox) open(ctx context.Context) *io.PipeReader {
	r, w := io.Pipe()
	context.AfterFunc(ctx, func() { w.CloseWithError(context.Cause(ctx)) })
	b.mu.Lock()
	defer b.mu.Unlock()
	b.to = w
	return r
}

// put waits until the reader has taken the bytes, or has gone.
func (b *inbox) put(bytes []byte) {
	b.mu.Lock()
	to := b.to
	b.mu.Unlock()
	if to != nil {
		_, _ = to.Write(bytes) // the reader ends the session if it minds
	}
}

// inboxes are those of one end of the copy stream.
type inboxes struct{ firstPass, relay inbox }

func (b *inboxes) put(t *tunnel) {
	defer t.held.Release()
	if t.relayed {
		b.relay.put(t.bytes)
	} else {
		b.firstPass.put(t.bytes)
	}
}

// tunnelWriter sends a stream through a channel.
type tunnelWriter struct {
	*channel
	relayed bool
}

func (t tunnelWriter) Write(p []byte) (n int, err error) {
	for n < len(p) {
		piece := p[n:min(len(p), n+tunnelBytes)]
		if err := t.Send(&tunnel{relayed: t.relayed, bytes: piece}); err != nil {
			return n, err
		}
		n += len(piece)
	}
	return n, nil
}
