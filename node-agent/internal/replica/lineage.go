package replica

import (
	"math"
	"slices"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// doubt is the stamps in (after, through]. Until a catch-up ends, a block with
// one of them may be of a history that the copy has left.
type doubt struct {
	after, through rep.Seq
	// pinned means that all such blocks lie under wayBack.
	pinned bool
}

// heldAt is the doubt under a secondary VM, whose own blocks are of no history yet.
func heldAt(head rep.Seq) doubt { return doubt{after: head, through: math.MaxUint64} }

func (d *doubt) walk(c *codec.Codec) {
	codec.Uint(c, &d.after)
	codec.Uint(c, &d.through)
	c.Bool(&d.pinned)
}

func (d doubt) note() blocklog.Note {
	if d.through <= d.after {
		return blocklog.Note{Key: noteDoubt}
	}
	return encode(noteDoubt, d.walk)
}

// doubtOnLeaving returns the doubt once the copy turns to a history that it shares up to
// common. Doubting more costs data, since a catch-up replaces a block that its copy does not lend.
func (s *Store) doubtOnLeaving(common rep.Seq) doubt {
	if s.catchUp == nil {
		return doubt{after: common, through: s.state.Head.Seq, pinned: true}
	}
	d, newest := s.doubt, s.log.Newest()
	d.through = min(d.through, newest)
	switch {
	case newest <= common:
		return d
	case d.through <= d.after:
		return doubt{after: common, through: newest}
	}
	return doubt{after: min(d.after, common), through: newest}
}

// Lineage says which write each of a copy's stamps stands for. The two sides of a
// divergence give the same stamps to different writes, whose checksums can be equal too.
type Lineage struct {
	history rep.History
	doubt   doubt
	// left, if it is set, has every block of the history that the copy has left.
	left    *blocklog.View
	foreign []blocklog.PinID
	// Through, unless it is zero, is a position in State.History at which the head had
	// every block whose stamp is no higher.
	Through rep.Seq
}

// Lineage returns a value that later jobs do not change.
func (s *Store) Lineage() Lineage {
	l := Lineage{history: s.state.History, doubt: s.doubt, foreign: slices.Clone(s.dropped), Through: s.state.Head.Seq}
	if s.catchUp != nil {
		l.foreign = append(l.foreign, s.fleeting...)
		if l.history = s.catchUp.History; s.doubt != heldAt(s.state.Head.Seq) {
			l.Through = 0
		}
	}
	if view, err := s.log.At(wayBack); err == nil && s.doubt.pinned {
		l.left = &view
	}
	for _, p := range s.pins {
		if !l.history.Holds(p.at, math.MaxUint64) {
			l.foreign = append(l.foreign, p.ID)
		}
	}
	return l
}

func (l Lineage) doubts(block blocklog.Block, stamp rep.Seq) bool {
	switch {
	case stamp <= l.doubt.after || stamp > l.doubt.through:
		return false
	case l.left == nil:
		return true
	}
	_, had, err := l.left.Extents(block, block+1, 1)
	return err != nil || had == stamp
}

// Mark returns the position that gave a block a stamp, which is zero if the history has forgotten
// it. Unless sure is set, the copy may have that stamp from another history. It may read the map.
func (l Lineage) Mark(block blocklog.Block, stamp rep.Seq) (_ rep.Mark, sure bool) {
	if l.doubts(block, stamp) {
		return rep.Mark{}, false
	}
	for _, reign := range slices.Backward(l.history) {
		if reign.First <= stamp {
			return rep.Mark{Epoch: reign.Epoch, Primary: reign.Primary, Seq: stamp}, true
		}
	}
	return rep.Mark{}, true
}

// Agrees reports whether a stamp means here what it does on a copy whose Mark for it is written.
func (l Lineage) Agrees(block blocklog.Block, stamp rep.Seq, written rep.Mark) bool {
	ours, sure := l.Mark(block, stamp)
	return sure && (ours == written || ours == rep.Mark{} || written == rep.Mark{})
}

// Covers reports whether Mark is true of a pin's blocks too. A pin can outlive its history.
func (l Lineage) Covers(pin blocklog.PinID) bool { return !slices.Contains(l.foreign, pin) }
