package mirror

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
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
	"github.com/godwit-storage/godwit/node-agent/internal/wire"
)

// A session is a stream of frames each way. A frame is its length (32 bits,
// big-endian) and one zstd frame, which holds the version, the index of the
// message's kind, and its fields as package codec writes them.
//
// The source sends hello, and the follower welcome or refusal. Then the source
// sends parts and pulses without waiting, and the follower acks, or a last refusal.
const (
	maxFrameBytes = 16 << 20
	// maxOwnExtents bounds what a follower says that it has changed. More are merged.
	maxOwnExtents = 1 << 18

	beatEvery = time.Second
	// silence ends a session in which nothing arrives.
	silence = 15 * time.Second
	// sliceBytes is how much is written at once under a bandwidth limit.
	sliceBytes = 16 << 10
)

type message interface{ walk(*codec.Codec) }

// hello says where the source stands.
type hello struct {
	history  rep.History
	head     rep.Seq
	junction junction
}

// welcome says what the follower needs.
type welcome struct {
	pass catchup.Plan
	// own lists what the follower changed since base, the state of the source that it had.
	own  []blocklog.Extent
	base rep.Seq
	// astray means that it is not now at any state of the source.
	astray bool
}

// part makes every block below next equal to the source's at head.
type part struct {
	head    rep.Seq
	size    int64
	next    blocklog.Block
	final   bool
	records []blocklog.Record
	// held has the records' data, if that is pooled.
	held *buffer.Buffer
}

// pulse tells the follower how far behind it is, and what holds up a switch.
type pulse struct {
	lag time.Duration
	// atLeast means that the oldest change in it may be older than the source can tell.
	atLeast  bool
	lagBytes int64
	obstacle []byte
}

// ack says that the follower's whole set has synced the source's state at head.
type ack struct {
	head rep.Seq
	// pending is the data that it has of the next round.
	pending   int64
	astray    bool
	wantsLead bool
}

type refusal struct{ reason, text []byte }

func (m *hello) walk(c *codec.Codec) {
	m.history.Walk(c)
	codec.Uint(c, &m.head)
	m.junction.walk(c)
	c.Require(len(m.history) > 0 && m.history[len(m.history)-1].First <= m.head, "the head is not in the history")
}

func (m *welcome) walk(c *codec.Codec) {
	m.pass.WalkBases(c)
	walkExtents(c, &m.own, maxOwnExtents)
	codec.Uint(c, &m.base)
	c.Bool(&m.astray)
}

// walkExtents walks an ascending list by its gaps.
func walkExtents(c *codec.Codec, list *[]blocklog.Extent, limit int) {
	var end blocklog.Block
	for i := range codec.List(c, list, limit) {
		e := &(*list)[i]
		gap := e.Block - end
		codec.Uint(c, &gap)
		codec.Uint(c, &e.Count)
		c.Require(gap <= rep.VolumeBlocks-end && e.Count > 0 && e.Count <= rep.VolumeBlocks-end-gap, "extent out of range")
		if end += gap + e.Count; c.Decoding() {
			e.Block = end - e.Count
		}
	}
}

func (m *part) walk(c *codec.Codec) {
	codec.Uint(c, &m.head)
	codec.Uint(c, &m.size)
	codec.Uint(c, &m.next)
	c.Bool(&m.final)
	wire.Records(c, &m.records)
	c.Require(m.size <= rep.MaxSize && m.size%512 == 0 && m.next <= blocklog.Blocks, "size or block out of range")
}

func (m *pulse) walk(c *codec.Codec) {
	codec.Uint(c, &m.lag)
	c.Bool(&m.atLeast)
	codec.Uint(c, &m.lagBytes)
	c.Bytes(&m.obstacle)
}

func (m *ack) walk(c *codec.Codec) {
	codec.Uint(c, &m.head)
	codec.Uint(c, &m.pending)
	c.Bool(&m.astray)
	c.Bool(&m.wantsLead)
}

func (m *refusal) walk(c *codec.Codec) {
	c.Bytes(&m.reason)
	c.Bytes(&m.text)
}

func (m *refusal) err() error {
	return call.Refuse(call.Word(string(m.reason)), "the far site says: %.1000s", m.text)
}

// The index of a kind is on the wire.
func kindOf(m message) byte {
	switch m.(type) {
	case *hello:
		return 1
	case *welcome:
		return 2
	case *part:
		return 3
	case *pulse:
		return 4
	case *ack:
		return 5
	case *refusal:
		return 6
	}
	return migrationKind(m)
}

func appendMessage(dst []byte, m message) []byte {
	c := codec.Encoder(append(dst, version, kindOf(m)))
	m.walk(&c)
	return c.Encoded()
}

func decode(b []byte) (message, error) {
	if len(b) > 0 && b[0] != version {
		return nil, call.Refuse("UnknownVersion", "the other site mirrors in version %d and this one in %d: upgrade the older", b[0], version)
	}
	for _, m := range append(migrationMessages(), new(hello), new(welcome), new(part), new(pulse), new(ack), new(refusal)) {
		if len(b) > 1 && kindOf(m) == b[1] {
			c := codec.Decoder(b[2:])
			m.walk(&c)
			return m, c.Finish()
		}
	}
	return nil, fmt.Errorf("%w: unknown kind of message", codec.ErrMalformed)
}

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

// channel is one end of a session. Any goroutine may send, and one receives.
type channel struct {
	ctx   context.Context
	conn  net.Conn
	limit *rate.Limiter
	mu    sync.Mutex
	// fed is called whenever bytes arrive.
	fed func()
}

// newChannel takes over conn, and closes it when ctx ends.
func newChannel(ctx context.Context, conn net.Conn, limit *rate.Limiter) *channel {
	context.AfterFunc(ctx, func() { conn.Close() })
	return &channel{ctx: ctx, conn: conn, limit: limit, fed: func() {}}
}

// limiter returns one for that many bytes a second, or for any number if that is zero.
func limiter(bytesPerSecond int64) *rate.Limiter {
	if bytesPerSecond == 0 {
		return rate.NewLimiter(rate.Inf, 0)
	}
	return rate.NewLimiter(rate.Limit(bytesPerSecond), max(sliceBytes, int(bytesPerSecond/50)))
}

func (c *channel) send(m message) error {
	// Pooled, since the garbage of ten parts a second would cost the guest more than sending them.
	room := 1 << 10
	switch m := m.(type) {
	case *part:
		room += dataBytes(m.records)*65/64 + len(m.records)*32
	case *blocks:
		room += dataBytes(m.records)*65/64 + len(m.records)*32
	case *tunnel:
		room += len(m.bytes)
	}
	plain, packed := buffer.Get(room), buffer.Get(room)
	defer packed.Release()
	frame := compressor().EncodeAll(appendMessage(plain.B[:0], m), packed.B[:4])
	plain.Release()
	binary.BigEndian.PutUint32(frame, uint32(len(frame)-4))
	c.mu.Lock()
	defer c.mu.Unlock()
	for len(frame) > 0 {
		n := len(frame)
		if c.limit.Limit() != rate.Inf {
			n = min(n, sliceBytes)
		}
		if err := c.limit.WaitN(c.ctx, n); err != nil {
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
func (c *channel) Read(p []byte) (int, error) {
	timer := time.AfterFunc(silence, func() { c.conn.Close() })
	n, err := c.conn.Read(p)
	if !timer.Stop() {
		err = fmt.Errorf("the other site has been silent for %v", silence)
	}
	if n > 0 {
		c.fed()
	}
	return n, err
}

// receive returns the next message, and a refusal as an error.
func (c *channel) receive() (message, error) {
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
	m, err := decode(plain)
	switch m := m.(type) {
	case *part:
		m.held = held
	case *tunnel:
		m.held = held
	}
	if refused, ok := m.(*refusal); ok && err == nil {
		return nil, refused.err()
	}
	return m, err
}

// expect receives a message of one kind.
func expect[M message](c *channel) (M, error) {
	m, err := c.receive()
	wanted, ok := m.(M)
	if err == nil && !ok {
		err = fmt.Errorf("%w: %T instead of %T", codec.ErrMalformed, m, wanted)
	}
	return wanted, err
}

// beat sends what next returns, now and then and whenever prompted, until the session ends.
func (c *channel) beat(prompt <-chan struct{}, next func() message) {
	ticker := time.NewTicker(beatEvery)
	defer ticker.Stop()
	for c.send(next()) == nil {
		select {
		case <-c.ctx.Done():
			return
		case <-ticker.C:
		case <-prompt:
		}
	}
}
