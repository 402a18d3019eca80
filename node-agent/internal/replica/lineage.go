package replica

import (
	"slices"

	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// Lineage says in which reign each of a copy's stamps was given. The two sides of a
// divergence give the same stamps to different writes, whose checksums can be equal too.
type Lineage struct {
	history rep.History
	// A stamp in (after, through] may be of a history that the copy is leaving.
	after, through rep.Seq
}

// Lineage returns a value that later jobs do not change.
func (s *Store) Lineage() Lineage {
	if s.catchUp == nil {
		return Lineage{history: s.state.History}
	}
	return Lineage{s.catchUp.History, s.catchUp.Floor(), s.inherited}
}

// Mark returns the position that gave a stamp, which is zero if the history has
// forgotten it. Unless sure is set, the copy may have blocks of two histories with that stamp.
func (l Lineage) Mark(stamp rep.Seq) (_ rep.Mark, sure bool) {
	if l.after < stamp && stamp <= l.through {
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
