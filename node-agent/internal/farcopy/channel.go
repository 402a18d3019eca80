package farcopy

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/time/rate"

	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
)

const (
	maxFrameBytes = 16 << 20
	// BeatEvery is how often Beat sends unprompted.
	BeatEvery = time.Second
	// Silence ends a session in which nothing arrives.
	Silence = 15 * time.Second
	// SliceBytes is how much is written at once under a bandwidth limit.
	SliceBytes = 16 << 10
	// farewell is how long a refusal is given to arrive.
	farewell = 2 * time.Second
)

var (
	compressor = sync.OnceValue(func() *zstd.Encoder {
		// The options are constants that it accepts. Blocks have checksums of their own.
		encoder, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderCRC(false))
		return encoder
	})
	decompressor = sync.OnceValue(func() *zstd.Decoder {
		decoder, _ := zstd.NewReader(nil, zstd.WithDecoderMaxMemory(maxFrameBytes))
		return decoder
	})
)

// Channel is one end of a session. Any goroutine may send, and one receives.
type Channel struct {
	// Context ends with the session.
	Context context.Context
	Limiter *rate.Limiter
	// Fed is called whenever bytes arrive.
	Fed func()

	protocol Protocol
	conn     net.Conn
	mu       sync.Mutex
}

// Open takes over conn, and closes it when ctx ends.
func (p Protocol) Open(ctx context.Context, conn net.Conn, bytesPerSecond int64) *Channel {
	context.AfterFunc(ctx, func() { conn.Close() })
	return &Channel{Context: ctx, Limiter: NewLimiter(bytesPerSecond), Fed: func() {}, protocol: p, conn: conn}
}

// Close fails whatever is being sent or received.
func (c *Channel) Close() { c.conn.Close() }

// NewLimiter returns one for that many bytes a second, or for any number if that is zero.
func NewLimiter(bytesPerSecond int64) *rate.Limiter {
	if bytesPerSecond == 0 {
		return rate.NewLimiter(rate.Inf, 0)
	}
	return rate.NewLimiter(rate.Limit(bytesPerSecond), max(SliceBytes, int(bytesPerSecond/50)))
}

// Send returns once the message is written.
func (c *Channel) Send(m Message) error {
	// Pooled, since the garbage of ten parts a second would cost the guest more than sending them.
	room := 1 << 10
	if m, ok := m.(bulky); ok {
		room += m.Room()
	}
	plain, packed := buffer.Get(room), buffer.Get(room)
	defer packed.Release()
	frame := compressor().EncodeAll(Encode(plain.B[:0], m), packed.B[:4])
	plain.Release()
	binary.BigEndian.PutUint32(frame, uint32(len(frame)-4))
	c.mu.Lock()
	defer c.mu.Unlock()
	for len(frame) > 0 {
		n := len(frame)
		if c.Limiter.Limit() != rate.Inf {
			n = min(n, SliceBytes)
		}
		if err := c.Limiter.WaitN(c.Context, n); err != nil {
			return err
		}
		if _, err := c.conn.Write(frame[:n]); err != nil {
			return err
		}
		frame = frame[n:]
	}
	return nil
}

// Read gives up on silence, however slowly a frame may arrive.
func (c *Channel) Read(p []byte) (int, error) {
	timer := time.AfterFunc(Silence, func() { c.conn.Close() })
	n, err := c.conn.Read(p)
	if !timer.Stop() {
		err = fmt.Errorf("the other site has been silent for %v", Silence)
	}
	if n > 0 {
		c.Fed()
	}
	return n, err
}

// Receive returns the next message, and a refusal as an error.
func (c *Channel) Receive() (Message, error) {
	var header [4]byte
	if _, err := io.ReadFull(c, header[:]); errors.Is(err, io.EOF) {
		return nil, errors.New("the other site hung up")
	} else if err != nil {
		return nil, err
	}
	length := binary.BigEndian.Uint32(header[:])
	if length > maxFrameBytes {
		return nil, fmt.Errorf("%w: frame of %d bytes", codec.ErrMalformed, length)
	}
	frame := buffer.Get(int(length))
	defer frame.Release()
	if _, err := io.ReadFull(c, frame.B); err != nil {
		return nil, err
	}
	var claimed zstd.Header
	_ = claimed.Decode(frame.B) // only a hint: DecodeAll finds any fault again
	held := buffer.Get(int(min(claimed.FrameContentSize, maxFrameBytes)) + 64)
	plain, err := decompressor().DecodeAll(frame.B, held.B[:0])
	if err != nil {
		return nil, fmt.Errorf("%w: %w", codec.ErrMalformed, err)
	}
	m, err := c.protocol.Decode(plain)
	if m, ok := m.(holder); ok {
		m.Hold(held)
	}
	if refused, ok := m.(*refusal); ok && err == nil {
		return nil, refused.err()
	}
	return m, err
}

// Expect receives a message of one kind.
func Expect[M Message](c *Channel) (M, error) {
	m, err := c.Receive()
	wanted, ok := m.(M)
	if err == nil && !ok {
		err = fmt.Errorf("%w: %T instead of %T", codec.ErrMalformed, m, wanted)
	}
	return wanted, err
}

// Beat sends what next returns, now and then and whenever prompted, until the session ends.
func (c *Channel) Beat(prompt <-chan struct{}, next func() Message) {
	ticker := time.NewTicker(BeatEvery)
	defer ticker.Stop()
	for c.Send(next()) == nil {
		select {
		case <-c.Context.Done():
			return
		case <-ticker.C:
		case <-prompt:
		}
	}
}

// Refuse tells the other end why a session has failed, if it has.
func (c *Channel) Refuse(err error, hangUp func()) {
	if err == nil || c.Context.Err() != nil {
		return
	}
	time.AfterFunc(farewell, hangUp)
	if c.Send(&refusal{[]byte(call.Reason(err)), []byte(err.Error())}) == nil {
		_, _ = io.Copy(io.Discard, c.conn) // closing with data unread could lose the refusal
	}
}
