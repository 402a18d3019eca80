package farcopy

import (
	"fmt"
	"time"

	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
	"github.com/godwit-storage/godwit/node-agent/internal/wire"
)

// A session is a stream of frames each way. A frame is its length (32 bits,
// big-endian) and one zstd frame, which holds the version, the message's kind,
// and its fields as package codec writes them.
const version = 1

// Message is what a frame holds.
type Message interface {
	// Kind is on the wire. A mirror has 2 and 5, and a migration those from 7.
	Kind() byte
	Walk(*codec.Codec)
}

// bulky is a message that says how many bytes its data may take.
type bulky interface{ Room() int }

// holder is a message that takes the pooled buffer which it was decoded from.
type holder interface{ Hold(*buffer.Buffer) }

// Protocol returns a blank message of each kind that a session has beside this package's.
type Protocol func() []Message

// Junction says that this volume, at Ours, equalled the other, at Theirs. Each
// side numbers its own changes, so that is all that ties two logs together.
type Junction struct{ Ours, Theirs rep.Mark }

func (j *Junction) Walk(c *codec.Codec) {
	j.Ours.Walk(c)
	j.Theirs.Walk(c)
}

// Hello says where the source stands.
type Hello struct {
	History  rep.History
	Head     rep.Seq
	Junction Junction
}

// Part makes every block below Next equal to the source's at Head.
type Part struct {
	Head    rep.Seq
	Size    int64
	Next    blocklog.Block
	Final   bool
	Records []blocklog.Record
	// Held has the records' data, if that is pooled.
	Held *buffer.Buffer
}

// Pulse tells the follower how far behind it is, and what holds up a switch.
type Pulse struct {
	Lag time.Duration
	// AtLeast means that the oldest change in it may be older than the source can tell.
	AtLeast  bool
	LagBytes int64
	Obstacle []byte
}

type refusal struct{ reason, text []byte }

func (*Hello) Kind() byte   { return 1 }
func (*Part) Kind() byte    { return 3 }
func (*Pulse) Kind() byte   { return 4 }
func (*refusal) Kind() byte { return 6 }

func (m *Hello) Walk(c *codec.Codec) {
	m.History.Walk(c)
	codec.Uint(c, &m.Head)
	m.Junction.Walk(c)
	c.Require(len(m.History) > 0 && m.History[len(m.History)-1].First <= m.Head, "the head is not in the history")
}

func (m *Part) Walk(c *codec.Codec) {
	codec.Uint(c, &m.Head)
	codec.Uint(c, &m.Size)
	codec.Uint(c, &m.Next)
	c.Bool(&m.Final)
	wire.Records(c, &m.Records)
	c.Require(m.Size <= rep.MaxSize && m.Size%512 == 0 && m.Next <= blocklog.Blocks, "size or block out of range")
}

func (m *Part) Room() int             { return RoomFor(m.Records) }
func (m *Part) Hold(b *buffer.Buffer) { m.Held = b }

// RoomFor returns how many bytes records may take in a message.
func RoomFor(records []blocklog.Record) int { return DataBytes(records)*65/64 + len(records)*32 }

func (m *Pulse) Walk(c *codec.Codec) {
	codec.Uint(c, &m.Lag)
	c.Bool(&m.AtLeast)
	codec.Uint(c, &m.LagBytes)
	c.Bytes(&m.Obstacle)
}

func (m *refusal) Walk(c *codec.Codec) {
	c.Bytes(&m.reason)
	c.Bytes(&m.text)
}

func (m *refusal) err() error {
	return call.Refuse(call.Word(string(m.reason)), "the far site says: %.1000s", m.text)
}

// WalkExtents walks an ascending list by its gaps.
func WalkExtents(c *codec.Codec, list *[]blocklog.Extent, limit int) {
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

// Encode appends what a frame holds before it is compressed.
func Encode(dst []byte, m Message) []byte {
	c := codec.Encoder(append(dst, version, m.Kind()))
	m.Walk(&c)
	return c.Encoded()
}

// Decode is the reverse of Encode. The message may point into b.
func (p Protocol) Decode(b []byte) (Message, error) {
	if len(b) > 0 && b[0] != version {
		return nil, call.Refuse("UnknownVersion", "the other site mirrors in version %d and this one in %d: upgrade the older", b[0], version)
	}
	for _, m := range append(p(), new(Hello), new(Part), new(Pulse), new(refusal)) {
		if len(b) > 1 && m.Kind() == b[1] {
			c := codec.Decoder(b[2:])
			m.Walk(&c)
			return m, c.Finish()
		}
	}
	return nil, fmt.Errorf("%w: unknown kind of message", codec.ErrMalformed)
}
