package simulation

import (
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// watchdog checks the traffic and the swaps for a second primary.
type watchdog struct {
	w *world
	// leaders has the run of an agent that led each epoch.
	leaders map[rep.Epoch]*process
	// serving is the newest epoch that has answered a request.
	serving rep.Epoch
	// outdated has the requests sent to an epoch after a later one began to serve.
	outdated    map[requestID]bool
	servedGrant rep.Grant
	catchUpData int
}

type requestID struct {
	handle rep.Handle
	id     uint64
}

func newWatchdog(w *world) *watchdog {
	return &watchdog{w: w, leaders: map[rep.Epoch]*process{}, outdated: map[requestID]bool{}}
}

func (d *watchdog) sent(p *process, message rep.Message) {
	switch m := message.(type) {
	case *rep.Hello:
		if leader := d.leaders[m.Epoch]; leader != nil && leader != p {
			d.w.fail("second primary: %s and %s both lead epoch %d", leader.node, p.node, m.Epoch)
		}
		d.leaders[m.Epoch] = p
	case *rep.Opened:
		d.serving = max(d.serving, m.Epoch)
	case *rep.Request:
		if m.Epoch < d.serving && (m.Op == blockio.Read || m.Op == blockio.Status) {
			d.outdated[requestID{m.Handle, m.ID}] = true
		}
	case *rep.Reply:
		if m.Outcome == rep.Done && d.outdated[requestID{m.Handle, m.ID}] {
			d.w.fail("second primary: %s answers in epoch %d while epoch %d serves", p.node, m.Epoch, d.serving)
		}
	case *rep.Blocks:
		for _, r := range m.Part.Records {
			d.catchUpData += len(r.Data)
		}
	}
}

func (d *watchdog) swapped(config rep.Config, next rep.Membership) {
	current := config.Membership
	primary, _ := next.On(next.Primary)
	if next.Epoch == current.Epoch {
		if next.Primary != current.Primary {
			d.w.fail("second primary: %s takes epoch %d from %s", next.Primary, next.Epoch, current.Primary)
		}
		return
	}
	if current.Epoch != 0 && !current.Has(primary) && config.Promote != next.Primary {
		d.w.fail("stale copy promoted: %v is not in %v", primary, current.InSync)
	}
	if lostAt := d.w.machine(next.Primary).lostAt; lostAt != 0 {
		d.w.model.expose(lostAt)
	}
}
