package mirror

import (
	"crypto/sha256"
	"fmt"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
	"github.com/godwit-storage/godwit/node-agent/internal/wire"
)

// A migration's streams are framed like a mirror's. Each starts with hello, and
// either side may send a pulse at any time, which says nothing.
//
//	copy    admission ←, then rounds → and receipts ←. A round is parts, and where the
//	        far copy has nothing yet, a survey and the tunnelled first pass. After
//	        the grant, the tunnel carries the guest's I/O, beside wants ← and blocks →.
//	settle  after the grant, wants ← and blocks →, then proofs ←, and a verdict →.
//	count   a survey and the tunnelled first pass →, and one receipt ←.
const (
	// wantBlocks bounds what one want asks for.
	wantBlocks = partBytes / blockSize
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

// migrationKind returns the index on the wire of a migration's message, and zero for any other.
func migrationKind(m message) byte {
	switch m.(type) {
	case *admission:
		return 7
	case *receipt:
		return 8
	case *survey:
		return 9
	case *tunnel:
		return 10
	case *grant:
		return 11
	case *want:
		return 12
	case *blocks:
		return 13
	case *proof:
		return 14
	case *verdict:
		return 15
	}
	return 0
}

func migrationMessages() []message {
	return []message{new(admission), new(receipt), new(survey), new(tunnel), new(grant), new(want), new(blocks), new(proof), new(verdict)}
}

func (m *admission) walk(c *codec.Codec) {
	m.pass.WalkBases(c)
	m.receipt.walk(c)
}

func (m *receipt) walk(c *codec.Codec) {
	m.stage.walk(c)
	codec.Uint(c, &m.head)
	codec.Uint(c, &m.partial)
	codec.Uint(c, &m.next)
	c.Require(m.next <= blocklog.Blocks, "block out of range")
	m.tally.walk(c)
	codec.Uint(c, &m.lacking)
	c.Bytes(&m.obstacle)
}

func (m *survey) walk(c *codec.Codec) {
	codec.Uint(c, &m.head)
	codec.Uint(c, &m.size)
	c.Require(m.size <= rep.MaxSize && m.size%512 == 0, "size out of range")
}

func (m *tunnel) walk(c *codec.Codec) {
	c.Bool(&m.relayed)
	c.Bytes(&m.bytes)
}

func (m *grant) walk(c *codec.Codec) {
	codec.Uint(c, &m.head)
	for i := range codec.List(c, &m.origins, rep.MaxOrigins) {
		m.origins[i].Walk(c)
	}
}

func (m *want) walk(c *codec.Codec) {
	codec.Uint(c, &m.id)
	walkExtents(c, &m.extents, wantBlocks)
	c.Require(blocksIn(m.extents) <= wantBlocks, "too many blocks")
}

func (m *blocks) walk(c *codec.Codec) {
	codec.Uint(c, &m.id)
	wire.Records(c, &m.records)
}

func (m *proof) walk(c *codec.Codec) {
	codec.Uint(c, &m.next)
	walkExtents(c, &m.skipped, maxSkipped)
	c.Bytes(&m.sum)
	c.Require(m.next <= rep.VolumeBlocks && len(m.sum) == sha256.Size, "block or digest out of range")
}

func (*verdict) walk(*codec.Codec) {}

func blocksIn(extents []blocklog.Extent) (n blocklog.Block) {
	for _, e := range extents {
		n += e.Count
	}
	return n
}

func unexpected(m message) error { return fmt.Errorf("%w: %T out of turn", codec.ErrMalformed, m) }

// pulses keeps the other end from giving up on a quiet stream.
func (c *channel) pulses() { c.beat(nil, func() message { return new(pulse) }) }

// next is receive, without the pulses.
func (c *channel) next() (message, error) {
	for {
		m, err := c.receive()
		if _, quiet := m.(*pulse); err != nil || !quiet {
			return m, err
		}
	}
}
