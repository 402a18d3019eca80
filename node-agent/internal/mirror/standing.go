package mirror

import (
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// version is that of a standing.
const version = 1

type role uint8

const (
	leading role = iota
	following
	// parting is a source that has taken its last write, and is handing over.
	parting
)

// standing is a volume's place in its mirror. It is stored in Traits.Mirror, as
// package codec writes the fields in the order of walk.
type standing struct {
	role role
	// blank means that a follower has no whole state to keep: it has never had one, or has abandoned a move.
	blank    bool
	junction farcopy.Junction
	// keep is the last change that may not be discarded: a source must have it.
	// yielded means that the user has given it up, once a checkpoint has it.
	keep    rep.Seq
	yielded bool
	// session rises with each one, and with each order, so that an older one stores nothing more.
	session uint64

	// pass is the round under way, or nil. Below covered, it has replaced what this side changed.
	pass    *catchup.Plan
	covered blocklog.Block
	// The stage holds the blocks of its half of the log that changed after stagedSince.
	stagedSince rep.Seq
	// moving means that the round is whole and has been moved into place up to moved.
	moving bool
	moved  blocklog.Block
	// final means that the round is the source's last, so this side then leads.
	final bool

	// target is set on the source of a plain NBD target, which cannot keep its own pass.
	target []byte
}

func (st *standing) walk(c *codec.Codec) {
	codec.Uint(c, &st.role)
	c.Require(st.role <= parting, "unknown role")
	c.Bool(&st.blank)
	st.junction.Walk(c)
	codec.Uint(c, &st.keep)
	c.Bool(&st.yielded)
	codec.Uint(c, &st.session)
	farcopy.WalkPass(c, &st.pass)
	codec.Uint(c, &st.covered)
	codec.Uint(c, &st.stagedSince)
	c.Bool(&st.moving)
	codec.Uint(c, &st.moved)
	c.Require(st.moved <= rep.VolumeBlocks && (!st.moving || st.pass != nil), "no such move")
	c.Bool(&st.final)
	c.Bytes(&st.target)
}

// standingOf reads a volume's standing. One that has none leads, unless it was made to follow.
func standingOf(state *rep.State, config rep.Config) (st standing, err error) {
	if len(state.Traits.Mirror) == 0 {
		if config.Follows {
			st.role, st.blank = following, true
		}
		return st, nil
	}
	c := codec.Decoder(state.Traits.Mirror)
	var format uint64
	if codec.Uint(&c, &format); format != version {
		return st, call.Refuse("UnknownVersion", "the mirror's state has format %d, and this release knows %d: upgrade the agent", format, version)
	}
	st.walk(&c)
	if err := c.Finish(); err != nil {
		return standing{}, call.Refuse("StateUnreadable", "the mirror's state: %v", err)
	}
	return st, nil
}

// consistent reports whether a follower is at a state that its source has had.
func (st *standing) consistent() bool { return !st.blank && st.keep != 0 && !st.yielded }

// traits returns a volume's traits with this standing.
func (st *standing) traits(traits rep.Traits) *rep.Traits {
	c := codec.Encoder([]byte{version})
	st.walk(&c)
	traits.Mirror = c.Encoded()
	switch {
	case traits.Access == rep.Fenced:
		// Only its migration lifts that.
	case st.blank:
		traits.Access = rep.Unfinished
	case st.moving:
		traits.Access = rep.Moving
	case st.role != leading:
		traits.Access = rep.ReadOnly
	default:
		traits.Access = rep.Writable
	}
	return &traits
}
