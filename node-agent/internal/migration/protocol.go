package migration

import (
	"crypto/sha256"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
	"github.com/godwit-storage/godwit/node-agent/internal/wire"
)

// A migration's streams are framed by package farcopy. Each starts with a hello, and
// either side may send a pulse at any time, which says nothing.
//
//	copy    admission ←, then rounds → and receipts ←. A round is parts, and where the
//	        far copy has nothing yet, a survey and the tunnelled first pass. After
//	        the grant, the tunnel carries the guest's I/O, beside wants ← and blocks →.
//	settle  after the grant, wants ← and blocks →, then proofs ←, and a verdict →.
//	count   a survey and the tunnelled first pass →, and one receipt ←.
var protocol farcopy.Protocol = func() []farcopy.Message {
	return []farcopy.Message{new(admission), new(receipt), new(survey), new(tunnel), new(grant), new(want), new(blocks), new(proof), new(verdict)}
}

const (
	// wantBlocks bounds what one want asks for.
	wantBlocks = farcopy.PartBytes / blockSize
	// maxSkipped bounds the extents that one proof leaves out.
	maxSkipped = 1 << 16
)

// admission says what the far copy needs. Once it has been granted, that is no round.
type admission struct {
	pass catchup.Plan
	receipt
}

// receipt says how far the far copy has come.
type receipt struct {
	// Its whole set has synced stage, and the source's state at head, which is zero until a session's first round is whole.
	stage landing
	head  rep.Seq
	// It has the round under way, of the state at partial, below next.
	partial rep.Seq
	next    blocklog.Block
	tally
	// lacking is what post-copy has yet to fetch, or what a dry run expects on the wire.
	lacking int64
	// obstacle is what its digest waits for.
	obstacle []byte
}

// survey starts the first pass over the rest of a round.
type survey struct {
	head rep.Seq
	size int64
}

// tunnel carries a piece of the first pass's stream, or of the relay's.
type tunnel struct {
	relayed bool
	bytes   []byte
	// held has the bytes, if they are pooled.
	held *buffer.Buffer
}

// grant says that the switch is committed, and that the source's last write is in its state at head.
type grant struct {
	head    rep.Seq
	origins []rep.Origin
}

// want asks the fenced source for blocks.
type want struct {
	id      uint64
	extents []blocklog.Extent
}

// blocks answers a want.
type blocks struct {
	id      uint64
	records []blocklog.Record
}

// proof is the digest of the far copy from the last proof up to next, without what has been written there since the grant.
type proof struct {
	next    blocklog.Block
	skipped []blocklog.Extent
	sum     []byte
}

// verdict says that every proof has matched.
type verdict struct{}

func (*admission) Kind() byte { return 7 }
func (*receipt) Kind() byte   { return 8 }
func (*survey) Kind() byte    { return 9 }
func (*tunnel) Kind() byte    { return 10 }
func (*grant) Kind() byte     { return 11 }
func (*want) Kind() byte      { return 12 }
func (*blocks) Kind() byte    { return 13 }
func (*proof) Kind() byte     { return 14 }
func (*verdict) Kind() byte   { return 15 }

func (m *tunnel) Room() int             { return len(m.bytes) }
func (m *tunnel) Hold(b *buffer.Buffer) { m.held = b }
func (m *blocks) Room() int             { return farcopy.RoomFor(m.records) }

func (m *admission) Walk(c *codec.Codec) {
	m.pass.WalkBases(c)
	m.receipt.Walk(c)
}

func (m *receipt) Walk(c *codec.Codec) {
	m.stage.walk(c)
	codec.Uint(c, &m.head)
	codec.Uint(c, &m.partial)
	codec.Uint(c, &m.next)
	c.Require(m.next <= blocklog.Blocks, "block out of range")
	(*tally).walk(&m.tally, c)
	codec.Uint(c, &m.lacking)
	c.Bytes(&m.obstacle)
}

func (m *survey) Walk(c *codec.Codec) {
	codec.Uint(c, &m.head)
	codec.Uint(c, &m.size)
	c.Require(m.size <= rep.MaxSize && m.size%512 == 0, "size out of range")
}

func (m *tunnel) Walk(c *codec.Codec) {
	c.Bool(&m.relayed)
	c.Bytes(&m.bytes)
}

func (m *grant) Walk(c *codec.Codec) {
	codec.Uint(c, &m.head)
	for i := range codec.List(c, &m.origins, rep.MaxOrigins) {
		m.origins[i].Walk(c)
	}
}

func (m *want) Walk(c *codec.Codec) {
	codec.Uint(c, &m.id)
	farcopy.WalkExtents(c, &m.extents, wantBlocks)
	c.Require(blocksIn(m.extents) <= wantBlocks, "too many blocks")
}

func (m *blocks) Walk(c *codec.Codec) {
	codec.Uint(c, &m.id)
	wire.Records(c, &m.records)
}

func (m *proof) Walk(c *codec.Codec) {
	codec.Uint(c, &m.next)
	farcopy.WalkExtents(c, &m.skipped, maxSkipped)
	c.Bytes(&m.sum)
	c.Require(m.next <= rep.VolumeBlocks && len(m.sum) == sha256.Size, "block or digest out of range")
}

func (*verdict) Walk(*codec.Codec) {}

func blocksIn(extents []blocklog.Extent) (n blocklog.Block) {
	for _, e := range extents {
		n += e.Count
	}
	return n
}
