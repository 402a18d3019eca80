package mirror

import (
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// The source sends a hello, and the follower a welcome or a refusal. Then the source
// sends parts and pulses without waiting, and the follower acks, or a last refusal.
var protocol farcopy.Protocol = func() []farcopy.Message { return []farcopy.Message{new(welcome), new(ack)} }

// maxOwnExtents bounds what a follower says that it has changed. More are merged.
const maxOwnExtents = 1 << 18

// welcome says what the follower needs.
type welcome struct {
	pass catchup.Plan
	// own lists what the follower changed since base, the state of the source that it had.
	own  []blocklog.Extent
	base rep.Seq
	// astray means that it is not now at any state of the source.
	astray bool
}

// ack says that the follower's whole set has synced the source's state at head.
type ack struct {
	head rep.Seq
	// pending is the data that it has of the next round.
	pending   int64
	astray    bool
	wantsLead bool
}

func (*welcome) Kind() byte { return 2 }
func (*ack) Kind() byte     { return 5 }

func (m *welcome) Walk(c *codec.Codec) {
	m.pass.WalkBases(c)
	farcopy.WalkExtents(c, &m.own, maxOwnExtents)
	codec.Uint(c, &m.base)
	c.Bool(&m.astray)
}

func (m *ack) Walk(c *codec.Codec) {
	codec.Uint(c, &m.head)
	codec.Uint(c, &m.pending)
	c.Bool(&m.astray)
	c.Bool(&m.wantsLead)
}
