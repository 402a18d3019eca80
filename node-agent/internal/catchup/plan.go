// Package catchup is the one way in which a follower of a log catches up, be it a
// replica or a mirror: a pass over the address space that takes, once, each block
// that either side changed since a base. The follower keeps a Plan, and the
// leader answers each Range of it with Sweep.
package catchup

import (
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// maxSpans bounds a plan, which grows by one span per interruption.
const maxSpans = 64

// Plan is a pass under way.
//
// The invariant: a block that the follower has not itself changed since its base
// holds what it held at that base, in History. So it equals the leader's unless
// the leader's stamp is above the base. Lowering a base keeps this true, which is
// how a pass resumes under another leader.
type Plan struct {
	History rep.History
	// spans give the bases from Next upwards. Below Next the base is Head.
	spans []span
	Next  blocklog.Block
	Head  rep.Seq
}

// span runs up to the next span.
type span struct {
	from blocklog.Block
	base rep.Seq
}

// Level returns the finished pass of a follower that stands at head.
func Level(history rep.History, head rep.Seq) *Plan {
	return &Plan{History: history, spans: []span{{0, head}}, Next: blocklog.Blocks, Head: head}
}

// WalkBases encodes or decodes the part of the plan that stays the same during a pass.
func (u *Plan) WalkBases(c *codec.Codec) {
	u.History.Walk(c)
	for i := range codec.List(c, &u.spans, maxSpans) {
		s := &u.spans[i]
		codec.Uint(c, &s.from)
		codec.Uint(c, &s.base)
		c.Require(s.from < blocklog.Blocks && (i == 0 || s.from > u.spans[i-1].from), "spans out of order")
	}
	c.Require(len(u.spans) > 0 && u.spans[0].from == 0, "spans do not start at block 0")
}

// WalkProgress encodes or decodes the rest.
func (u *Plan) WalkProgress(c *codec.Codec) {
	codec.Uint(c, &u.Next)
	codec.Uint(c, &u.Head)
	c.Require(u.Next <= blocklog.Blocks, "block out of range")
}

// Done reports whether the pass has covered every block.
func (u *Plan) Done() bool { return u.Next == blocklog.Blocks }

// Range returns the next run of blocks that have one base.
func (u *Plan) Range() rep.Range {
	i, end := u.spanAt(u.Next), blocklog.Blocks
	if i+1 < len(u.spans) {
		end = u.spans[i+1].from
	}
	return rep.Range{From: u.Next, To: end, Since: u.spans[i].base}
}

// spanAt returns the index of the span that holds a block.
func (u *Plan) spanAt(block blocklog.Block) int {
	i := len(u.spans) - 1
	for u.spans[i].from > block {
		i--
	}
	return i
}

// Restart returns a new pass towards a history, which keeps what this one achieved.
func (u *Plan) Restart(history rep.History) *Plan {
	common := u.History.Common(history)
	restarted := &Plan{History: history}
	add := func(s span) {
		s.base = min(s.base, common)
		switch last := len(restarted.spans) - 1; {
		case last+1 == maxSpans:
			restarted.spans[last].base = min(restarted.spans[last].base, s.base)
		case last < 0 || restarted.spans[last].base != s.base:
			restarted.spans = append(restarted.spans, s)
		}
	}
	if u.Next > 0 {
		add(span{0, u.Head})
	}
	if !u.Done() {
		for _, s := range u.spans[u.spanAt(u.Next):] {
			add(span{max(s.from, u.Next), s.base})
		}
	}
	return restarted
}
