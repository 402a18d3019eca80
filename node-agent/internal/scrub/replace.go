package scrub

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// A copy with a bad map page has to be rebuilt, and a rebuild deletes it. It may
// still have the last good version of other blocks. So it first has a member of the
// set scrub itself from end to end, lending what that one lacks, and goes only if
// that one is then whole. Two damaged copies thus never give way to each other.

// witnessTimeout is far above a turn, for a node with many verifications at a low rate.
const witnessTimeout = time.Minute

// witness is the member being scrubbed.
type witness struct {
	rep.Member
	offset int64
	// failed lists the members that were not whole, since failedAt.
	failed   []rep.Member
	failedAt time.Time
}

// seekReplacement takes one step towards that, and reports whether to take the next at once.
func (c *subject) seekReplacement(ctx context.Context, book *ledger) bool {
	w := &book.witness
	if len(w.failed) > 0 && time.Since(w.failedAt) > 60*c.period() {
		w.failed = nil
	}
	set := c.config.Membership
	if !set.Has(w.Member) {
		i := slices.IndexFunc(set.InSync, func(m rep.Member) bool { return m.ID != c.id && !slices.Contains(w.failed, m) })
		if i < 0 {
			return false
		}
		w.Member, w.offset = set.InSync[i], 0
	}
	ctx, cancel := context.WithTimeout(ctx, witnessTimeout)
	defer cancel()
	found, err := agentapi.Scrub.Call(ctx, c.Peers, string(w.Node), agentapi.Stretch{Volume: string(c.volume), Replica: uint64(w.ID), Offset: w.offset})
	switch {
	case err != nil:
		return false // it answers again, or leaves the set
	case len(found.Damaged)+len(found.Unmapped) > 0:
		*w = witness{failed: append(w.failed, w.Member), failedAt: time.Now()}
		return true
	case found.Next < agentapi.LogBytes:
		w.offset = found.Next
		return true
	}
	whole := w.Member
	*w = witness{}
	cause := fmt.Errorf("the scrub found %s, and the copy on %s is whole", book.get().report().Damage, whole.Node)
	_ = c.engine.Load().Visit(c.volume, func(h *host.Host) error { // or the copy is out of service already
		if h.Config().Membership.Has(whole) {
			h.Condemn(c.store, cause)
		}
		return nil
	})
	return false
}
