package migration

import (
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	// roundsInFlight keeps rounds from piling up before a far copy that syncs slowly.
	roundsInFlight = 4
	// maxMisses is how many rounds in a row may take too long before the guest is taken to outrun the link.
	maxMisses = 5
	// drainLists is how many rounds of lists must be answered before no data is queued ahead of the next.
	drainLists = 3
	// leastBudget is data that fits any pause.
	leastBudget = 16 << 10
)

// pace judges, from how long rounds take to be answered, whether the next could be
// the last. It needs no estimate of the link's rate, which others share and a
// deduplicated pass does not show.
type pace struct {
	// roundTrip is the quickest answer, the far copy's sync included.
	roundTrip time.Duration
	// first means that the far copy has never had a whole round.
	first bool
	// flights are the rounds that are not answered, and answered is the head of the last that is.
	flights  []flight
	answered rep.Seq
	// misses counts the last rounds that did not fit, and lists the last that were lists.
	misses, lists int
	// budget is the most data that a round has fitted in the pause.
	budget int64
	// outrun means that the guest writes faster than rounds are sent.
	outrun bool
	// settled means that more rounds would leave no less to send.
	settled bool
}

type flight struct {
	head  rep.Seq
	cutAt time.Time
	bytes int64
	list  bool
}

// limit leaves half of the pause to the fence and the commit.
func (p *pace) limit(maxPause time.Duration) time.Duration { return p.roundTrip + maxPause/2 }

// answer takes the head that the far copy has synced.
func (p *pace) answer(head rep.Seq, now time.Time, maxPause time.Duration) {
	for ; len(p.flights) > 0 && p.flights[0].head <= head; p.flights = p.flights[1:] {
		f := p.flights[0]
		took := now.Sub(f.cutAt)
		p.roundTrip, p.answered, p.first = min(p.roundTrip, took), f.head, false
		if p.lists++; !f.list {
			p.lists = 0
		}
		switch {
		case took > p.limit(maxPause):
			p.misses++
			p.outrun = p.outrun || p.misses >= maxMisses
		case f.list:
			p.misses = 0
		default:
			p.misses, p.budget, p.outrun = 0, max(p.budget, f.bytes), false
		}
	}
}

// near reports whether a round that was cut now would be answered in time.
func (p *pace) near(now time.Time, maxPause time.Duration, reign *engine.Reign) bool {
	if head, _ := reign.Head(); p.first || head <= p.answered {
		return !p.first
	}
	if len(p.flights) > 0 && now.Sub(p.flights[0].cutAt) > p.limit(maxPause) {
		// On a machine that is too busy for any round to fit, lists still get there.
		return p.lists >= maxMisses+drainLists
	}
	return p.misses == 0 || p.lists >= drainLists
}
