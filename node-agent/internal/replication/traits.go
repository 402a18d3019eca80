package replication

import (
	"slices"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
)

// Mark is a position that keeps its meaning outside the cluster's memory.
type Mark struct {
	Epoch   Epoch
	Primary ReplicaID
	Seq     Seq
}

// Walk encodes or decodes the mark.
func (m *Mark) Walk(c *codec.Codec) {
	codec.Uint(c, &m.Epoch)
	codec.Uint(c, &m.Primary)
	codec.Uint(c, &m.Seq)
}

// Holds reports whether a log with this history and head has passed through the mark.
func (h History) Holds(m Mark, head Seq) bool {
	i := slices.IndexFunc(h, func(r Reign) bool { return r.Epoch == m.Epoch && r.Primary == m.Primary })
	return i >= 0 && h[i].First <= m.Seq && m.Seq <= min(h.end(i), head)
}

// Mark returns where the copy stands.
func (s *State) Mark() Mark {
	if len(s.History) == 0 {
		return Mark{}
	}
	return Mark{s.Head.Epoch, s.History[len(s.History)-1].Primary, s.Head.Seq}
}

// Access is what a volume lets its clients do. The values are stored and sent.
type Access uint8

// The kinds of access. Only Writable takes changes.
const (
	Writable Access = iota
	ReadOnly
	// Moving is between two states, and will reach the second unaided. Reads wait.
	Moving
	// Unfinished has never had a state. Reads fail.
	Unfinished
	// Fenced is migrating away, or has. All I/O waits, or is relayed to the far site.
	Fenced
)

// Access returns what the clients may do now.
func (s *State) Access(config Config) Access {
	switch {
	case config.Follows && len(s.Traits.Mirror) == 0, config.Arrives && len(s.Traits.Migration) == 0:
		return Unfinished
	case config.Left:
		return Fenced
	}
	return s.Traits.Access
}

func (p *primary) access() Access { return p.state.Access(p.config) }

// Traits are what every copy knows of a volume beside its blocks. They change
// atomically with a Change. Their slices are never modified.
type Traits struct {
	Access Access
	// Generation is that of the last Source that the volume took on. Source says
	// where its unfetched blocks are, and is empty once there are none.
	Generation uint64
	Source     []byte
	// Mirror and Migration belong to the packages of those names.
	Mirror, Migration []byte
}

// maxTraitBytes bounds each slice of Traits.
const maxTraitBytes = 64 << 10

// Walk encodes or decodes the traits. A decoder copies them.
func (t *Traits) Walk(c *codec.Codec) {
	codec.Uint(c, &t.Access)
	codec.Uint(c, &t.Generation)
	c.Bytes(&t.Source)
	c.Bytes(&t.Mirror)
	c.Bytes(&t.Migration)
	c.Require(t.Access <= Fenced && max(len(t.Source), len(t.Mirror), len(t.Migration)) <= maxTraitBytes, "traits out of range")
	if c.Decoding() {
		t.Source, t.Mirror, t.Migration = slices.Clone(t.Source), slices.Clone(t.Mirror), slices.Clone(t.Migration)
	}
}

// Source orders a volume to read as an image that is kept elsewhere.
type Source struct {
	// Generation is zero if the volume has never had a source.
	Generation uint64
	// Where describes the image to whoever fetches from it.
	Where []byte
	// Taken is the state of this volume that the image is of, if it is of one.
	Taken Mark
}

// Pins lists the pins that checkpoints need.
type Pins struct {
	// Last is the highest ID given out. A pin up to it that is not wanted is
	// dropped. One above it is merely not heard of yet.
	Last   blocklog.PinID
	Wanted []WantedPin
}

// WantedPin is needed only for the groups of blocks, from From on, that changed after Since.
type WantedPin struct {
	ID    blocklog.PinID
	From  blocklog.Block
	Since Seq
}
