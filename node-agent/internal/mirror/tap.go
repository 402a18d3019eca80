package mirror

import (
	"slices"
	"sync"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	// tapBytes bounds the changes that wait in memory for a plain NBD target.
	tapBytes   = 64 << 20
	recordCost = 128
)

// tap keeps a primary's latest changes in their order. A target that cannot take a
// round in one step is consistent only while it gets them that way.
type tap struct {
	mu      sync.Mutex
	changes []tapped
	bytes   int
	// lost is the last change that was dropped for lack of room, with all before it.
	lost rep.Seq
}

type tapped struct {
	seq rep.Seq
	// barrier differs from that of the change before if a flush may lie between them.
	barrier rep.Seq
	size    int64
	records []blocklog.Record
}

func (t tapped) cost() int { return farcopy.DataBytes(t.records) + recordCost*(1+len(t.records)) }

// add runs on the write path, so it copies and never waits.
func (t *tap) add(change rep.Change, barrier rep.Seq) {
	next := tapped{change.Seq, barrier, change.Size, slices.Clone(change.Records)}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.bytes += next.cost(); t.bytes > tapBytes {
		t.changes, t.bytes, t.lost = nil, 0, change.Seq
		return
	}
	for i := range next.records {
		next.records[i].Data, next.records[i].Sums = slices.Clone(next.records[i].Data), nil
	}
	t.changes = append(t.changes, next)
}

// take returns the changes after one sequence number and up to another that lie
// between two flushes, unless some have been lost.
func (t *tap) take(after, upTo rep.Seq) (group []tapped, ok bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for ; len(t.changes) > 0 && t.changes[0].seq <= upTo; t.changes = t.changes[1:] {
		next := t.changes[0]
		if len(group) > 0 && next.barrier != group[0].barrier {
			break
		}
		if t.bytes, t.changes[0] = t.bytes-next.cost(), (tapped{}); next.seq > after {
			group = append(group, next)
		}
	}
	return group, t.lost <= after
}
