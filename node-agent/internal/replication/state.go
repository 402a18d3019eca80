package replication

import (
	"math"
	"slices"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
)

// Seq numbers the changes of a volume. It rises by one per change, across epochs.
type Seq = blocklog.Seq

// Position names one state of a volume, and never two.
type Position struct {
	Epoch Epoch
	Seq   Seq
}

// Before orders positions by epoch, then by sequence number.
func (p Position) Before(q Position) bool {
	return p.Epoch < q.Epoch || p.Epoch == q.Epoch && p.Seq < q.Seq
}

// Reign is one start of a primary. Naming the copy keeps reigns distinct even
// if the cluster loses its memory and hands out an epoch again.
type Reign struct {
	Epoch   Epoch
	Primary ReplicaID
	First   Seq
}

// History lists the reigns that led to a copy's state, oldest first.
type History []Reign

// MaxReigns bounds a History. A copy that missed more is copied whole.
const MaxReigns = 4096

// Extend returns a new history that ends with the reign.
func (h History) Extend(r Reign) History {
	return append(slices.Clone(h[max(0, len(h)+1-MaxReigns):]), r)
}

// Common returns the last Seq up to which two histories must agree. A history's
// last reign has no end, so the caller limits the result to what it holds.
func (h History) Common(other History) Seq {
	for i := len(h) - 1; i >= 0; i-- {
		if j := slices.Index(other, h[i]); j >= 0 {
			return min(h.end(i), other.end(j))
		}
	}
	return 0
}

func (h History) end(i int) Seq {
	if i+1 < len(h) {
		return h[i+1].First - 1
	}
	return math.MaxUint64
}

// AttachmentID is drawn at random for each volume and grant. An agent's next run in
// the same boot takes it over.
type AttachmentID uint64

// Origin is the last request of one attachment that a log holds, and where. An
// attachment's changes are applied in order, so the log holds every earlier one
// that the attachment still cares about.
type Origin struct {
	Attachment AttachmentID
	Request    uint64
	At         Position
}

// MaxOrigins bounds how many attachments a volume remembers. The one that wrote
// longest ago goes first, and fails loudly if it is still in use.
const MaxOrigins = 1024

// State describes a copy as stored. The store keeps it current, and a Replica
// only reads it. While a copy catches up, State is that of the copy as it was
// before, to which it can return.
type State struct {
	ID ReplicaID
	// Promised is the highest epoch that this copy has led or followed.
	Promised Epoch
	History  History
	Head     Position
	Size     int64
	Origins  []Origin
	Traits   Traits
	// Suspect means that the copy may have lost changes that it acknowledged but
	// had not synced: its machine rebooted, a sync failed, or its log was cut.
	Suspect bool
	// Incomplete means that the copy is catching up and has given up its way back.
	Incomplete bool
}

// Applied returns the number of the attachment's last request in the log.
func (s *State) Applied(id AttachmentID) uint64 {
	for i := len(s.Origins) - 1; i >= 0; i-- {
		if s.Origins[i].Attachment == id {
			return s.Origins[i].Request
		}
	}
	return 0
}

// othersWroteAfter reports whether another attachment wrote in a later epoch.
func (s *State) othersWroteAfter(id AttachmentID, epoch Epoch) bool {
	return slices.ContainsFunc(s.Origins, func(o Origin) bool { return o.Attachment != id && o.At.Epoch > epoch })
}

// servedLast reports whether this copy has served as primary and has known no
// other primary since. It waited out every lease before it served, so it owes none.
func (s *State) servedLast() bool {
	epoch, end := s.Promised, s.Head.Seq
	for _, reign := range slices.Backward(s.History) {
		if reign.Epoch != epoch || reign.Primary != s.ID {
			return false
		}
		if end > reign.First {
			return true
		}
		epoch, end = epoch-1, reign.First-1
	}
	return false
}
