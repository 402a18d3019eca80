package migration

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	// answerPatience bounds how long an answer waits for a stage.
	answerPatience = 500 * time.Millisecond
	// preparedFor is how long an order to prepare stands unless it is repeated.
	preparedFor = 2 * time.Second
)

// answer obeys an order about a migration, and says how that is doing.
func (e *end) answer(ctx context.Context, in agentapi.MigrationOrder) (out agentapi.MigrationState, err error) {
	patience, cancel := context.WithTimeout(ctx, answerPatience)
	defer cancel()
	for {
		assignment, reassigned := e.reign.Assignment()
		if in.Migration != "" && assignment.Migration.ID == in.Migration {
			break
		}
		select {
		case <-patience.Done():
			return out, call.Refuse("Starting", "the volume's primary has yet to hear of the migration")
		case <-reassigned:
		}
	}
	m := e.emigrantOf(in.Migration)
	m.share(in.BytesPerSecond)
	switch in.Order {
	case "":
	case agentapi.Prepare:
		m.state.update(func() { m.preparedAt = time.Now() })
	case agentapi.Fence:
		// The guest waits for this answer, so it counts nothing.
		return agentapi.MigrationState{Fenced: true}, m.fence(ctx, in.Attempt)
	case agentapi.Thaw:
		err = m.thaw(in.Attempt, true)
	case agentapi.Disown:
		err = m.thaw(math.MaxUint64, false)
	case agentapi.Grant:
		m.state.update(func() { m.committed = true })
	default:
		err = fmt.Errorf("unknown order %q: upgrade this agent", in.Order)
	}
	if err != nil {
		return out, err
	}
	err = m.state.await(patience, func() bool { return m.stageLocked() >= in.Await })
	return m.describe(err == nil && in.Order == agentapi.Prepare)
}

// fence returns once the whole set has synced the fence, and with it every completed write.
func (m *emigrant) fence(ctx context.Context, attempt uint64) error {
	var roundTrip time.Duration
	m.state.update(func() {
		if m.preparedAt = time.Now(); m.pace != nil {
			m.fencedAt, roundTrip = m.preparedAt, m.pace.roundTrip
		}
	})
	if roundTrip == 0 {
		return call.Refuse("Interrupted", "the far site is out of touch")
	}
	p, err := m.travel(rep.Errand{Durable: true}, func(l *leg) error {
		if err := m.own(l); err != nil {
			return err
		}
		switch traits := l.State().Traits; {
		case attempt < l.out.attempt:
			return farcopy.ErrSuperseded
		case l.out.fence != 0:
		case traits.Access != rep.Writable || len(traits.Source) > 0 || l.in.stage == receiving || l.in.stage == borrowing:
			return call.Refuse("Busy", "the volume is read-only, or has blocks yet to fetch")
		default:
			l.out.fence = l.at.Seq
		}
		l.out.attempt = attempt
		return nil
	})
	m.state.update(func() {})
	settings := m.settings()
	if err != nil || settings.PostCopy {
		return err
	}
	// The far site may never depend on this one, so it must have the last round first.
	ctx, cancel := context.WithTimeout(ctx, roundTrip+settings.MaxPause)
	defer cancel()
	if m.state.await(ctx, func() bool { return m.far.head >= p.out.fence }) != nil {
		return call.Refuse("PauseTooLong", "the last writes did not reach the far site within maxPause")
	}
	return nil
}

// thaw is safe to obey however late it comes: a switch is committed only under the
// newest attempt, and an attempt's number voids only those before it.
func (m *emigrant) thaw(attempt uint64, lift bool) error {
	_, err := m.travel(rep.Errand{Durable: true}, func(l *leg) error {
		if m.switched() {
			return call.Refuse("Switched", "the volume has switched to the far site")
		}
		if err := m.own(l); err != nil {
			return err
		}
		if l.out.fence != 0 && !lift {
			return call.Refuse("Switched", "the volume is fenced")
		}
		if l.idle = attempt <= l.out.attempt; !l.idle {
			l.out.attempt, l.out.fence = attempt, 0
		}
		return nil
	})
	m.state.update(func() {})
	return err
}

// own makes the departure this migration's, unless another has fenced the volume or taken its place.
func (m *emigrant) own(l *leg) error {
	switch {
	case m.settings().ID != m.id:
		return farcopy.ErrSuperseded
	case string(l.out.migration) == m.id:
	case l.out.fence != 0:
		return call.Refuse("AlreadyMigrated", "an earlier migration has fenced the volume: clone it to use its data")
	default:
		l.out = departure{migration: []byte(m.id)}
	}
	return nil
}
