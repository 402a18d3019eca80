package migration

import (
	"context"
	"fmt"
	"net"

	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
)

// channel is one end of a migration's stream.
type channel struct{ *farcopy.Channel }

func newChannel(ctx context.Context, conn net.Conn, bytesPerSecond int64) *channel {
	return &channel{protocol.Open(ctx, conn, bytesPerSecond)}
}

func unexpected(m farcopy.Message) error {
	return fmt.Errorf("%w: %T out of turn", codec.ErrMalformed, m)
}

// pulses keeps the other end from giving up on a quiet stream.
func (c *channel) pulses() { c.Beat(nil, func() farcopy.Message { return new(farcopy.Pulse) }) }

// next is Receive, without the pulses.
func (c *channel) next() (farcopy.Message, error) {
	for {
		m, err := c.Receive()
		if _, quiet := m.(*farcopy.Pulse); err != nil || !quiet {
			return m, err
		}
	}
}

// listen returns the messages that arrive, and calls stop when no more will.
func (c *channel) listen(ctx context.Context, stop context.CancelCauseFunc) <-chan farcopy.Message {
	messages := make(chan farcopy.Message)
	go func() {
		for {
			m, err := c.next()
			if err != nil {
				stop(err)
				return
			}
			select {
			case <-ctx.Done():
				return
			case messages <- m:
			}
		}
	}()
	return messages
}
