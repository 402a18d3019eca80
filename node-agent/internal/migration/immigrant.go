package migration

import (
	"context"
	"net"
	"sync"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// immigrant is the far end of a migration, for one reign.
type immigrant struct {
	*end
	// Each stream has one session at a time, which holds its turn.
	turns map[string]*sync.Mutex

	state   monitor
	hangUps map[string]context.CancelFunc
	receipt receipt
	// lender answers the wants of the clients, while the copy stream is open and granted.
	lender *lender
}

func newImmigrant(e *end) *immigrant {
	return &immigrant{
		end: e, turns: map[string]*sync.Mutex{agentapi.StreamCopy: {}, agentapi.StreamSettle: {}},
		hangUps: map[string]context.CancelFunc{},
	}
}

// serve runs a session with a source that has called.
func (m *immigrant) serve(conn net.Conn, in agentapi.MigrationStream) {
	ctx, cancel := context.WithCancel(m.reign.Context)
	defer cancel()
	c := newChannel(ctx, conn, 0)
	c.Refuse(farcopy.ExplainFull(m.session(c, in, cancel)), cancel)
}

func (m *immigrant) session(c *channel, in agentapi.MigrationStream, hangUp context.CancelFunc) error {
	h, err := farcopy.Expect[*farcopy.Hello](c.Channel)
	if err != nil {
		return err
	}
	// A caller that will be refused must not end the session of one that was not.
	if _, err := m.travel(rep.Errand{}, func(l *leg) error { return l.admit(h) }); err != nil {
		return err
	}
	m.state.update(func() {
		if last := m.hangUps[in.Stream]; last != nil {
			last()
		}
		m.hangUps[in.Stream] = hangUp
	})
	m.turns[in.Stream].Lock()
	defer m.turns[in.Stream].Unlock()
	// Again, since a later primary may have called meanwhile.
	p, err := m.travel(rep.Errand{Durable: true}, func(l *leg) error { return l.admit(h) })
	if err != nil {
		return err
	}
	m.reached(p.in)
	if in.Stream == agentapi.StreamSettle {
		return m.settle(c)
	}
	r := &recipient{immigrant: m, channel: c, stream: in, sourceEpoch: p.in.sourceEpoch}
	return r.run(h, p.in)
}

// admit refuses a source whose blocks or requests could undo another's.
func (l *leg) admit(h *farcopy.Hello) error {
	in, epoch := &l.in, h.History[len(h.History)-1].Epoch
	switch {
	case in.stage == native:
		return call.Refuse("NameTaken", "the volume was not made by a migration")
	case epoch < in.sourceEpoch:
		return farcopy.ErrSuperseded
	case in.stage > receiving && in.stage < verified && !h.History.Holds(farcopy.PassMark(in.pass), h.Head):
		return call.Refuse(agentapi.Diverged, "this copy of the source is older than the switch: bring back the one that was fenced")
	}
	l.idle, in.sourceEpoch = epoch == in.sourceEpoch, epoch
	return nil
}

// reached puts in the receipt an arrival that the whole set has synced.
func (m *immigrant) reached(in arrival) {
	m.state.update(func() {
		if m.receipt.stage = max(m.receipt.stage, in.stage); in.stage == m.receipt.stage {
			m.receipt.tally = in.tally
		}
	})
}
