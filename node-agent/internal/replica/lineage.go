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
type doubt struct{ after, through rep.Seq }

// heldAt is the doubt under a secondary VM, whose own blocks are of no history yet.
func heldAt(head rep.Seq) doubt { return doubt{head, math.MaxUint64} }

func (d *doubt) walk(c *codec.Codec) {
	codec.Uint(c, &d.after)
	codec.Uint(c, &d.through)
}

func (d doubt) note() blocklog.Note {
	if d.through <= d.after {
		return blocklog.Note{Key: noteDoubt}
	}
	return encode(noteDoubt, d.walk)
}

// leave returns the doubt once a log whose stamps go up to newest turns to a
// history that it shares up to common. Doubting more would cost data, since the
// catch-up replaces a block that its copy does not lend.
func (d doubt) leave(common, newest rep.Seq) doubt {
	d.through = min(d.through, newest)
	switch {
	case newest <= common:
		return d
	case d.through <= d.after:
		return doubt{common, newest}
	}
	return doubt{min(d.after, common), newest}
}

// Lineage says which write each of a copy's stamps stands for. The two sides of a
// divergence give the same stamps to different writes, whose checksums can be equal too.
type Lineage struct {
	history rep.History
	doubt   doubt
	foreign []blocklog.PinID
	// Through, unless it is zero, is a position in State.History at which the head had
	// every block whose stamp is no higher.
	Through rep.Seq
}

// Lineage returns a value that later jobs do not change.
func (s *Store) Lineage() Lineage {
	l := Lineage{history: s.state.History, doubt: s.doubt, Through: s.state.Head.Seq}
	if s.catchUp != nil {
		if l.history = s.catchUp.History; s.doubt != heldAt(s.state.Head.Seq) {
			l.Through = 0
		}
	}
	for _, p := range s.pins {
		if !l.history.Holds(p.at, math.MaxUint64) {
			l.foreign = append(l.foreign, p.ID)
		}
	}
	return l
}

// Mark returns the position that gave a stamp, which is zero if the history has
// forgotten it. Unless sure is set, the copy may have blocks of two histories with that stamp.
func (l Lineage) Mark(stamp rep.Seq) (_ rep.Mark, sure bool) {
	if l.doubt.after < stamp && stamp <= l.doubt.through {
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
func (l Lineage) Agrees(stamp rep.Seq, written rep.Mark) bool {
	ours, sure := l.Mark(stamp)
	return sure && (ours == written || ours == rep.Mark{} || written == rep.Mark{})
}

// Covers reports whether Mark is true of a pin's blocks too. A checkpoint's pin can outlive its history.
func (l Lineage) Covers(pin blocklog.PinID) bool { return !slices.Contains(l.foreign, pin) }
