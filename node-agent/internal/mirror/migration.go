package mirror

import (
	"context"
	"net"
	"net/http"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// A migration sends a mirror's rounds over a mirror's channel, to a far copy that
// takes them in place since no one can read it yet, and then hands the volume over.
// The source's end is an emigrant and the far one an immigrant. docs/migration.md
// gives the rules.

// migrations is a volume's part in migrations, for one reign. One that has arrived can leave again.
type migrations struct {
	emigrant  *emigrant
	immigrant *immigrant
}

// emigrantOf returns the source's end of a migration, and forgets that of any other.
func (e *end) emigrantOf(id string) *emigrant {
	e.mu.Lock()
	defer e.mu.Unlock()
	if m := e.moves.emigrant; m == nil || m.id != id {
		e.moves.emigrant = &emigrant{end: e, id: id, problems: map[string]error{}, limits: map[string]*rate.Limiter{}}
	}
	return e.moves.emigrant
}

func (e *end) immigrant() *immigrant {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.moves.immigrant == nil {
		e.moves.immigrant = newImmigrant(e)
	}
	return e.moves.immigrant
}

func (s *Service) handleMigrations(mux *http.ServeMux, find func(id string) (*end, error)) {
	agentapi.Migrate.Handle(mux, func(ctx context.Context, in agentapi.MigrationOrder) (agentapi.MigrationState, error) {
		e, err := find(in.Volume)
		if err != nil {
			return agentapi.MigrationState{}, err
		}
		return e.answer(ctx, in)
	})
	agentapi.Arrival.Handle(mux, func(_ context.Context, v agentapi.Volume) (agentapi.MigrationStage, error) {
		e, err := find(v.ID)
		if err != nil {
			return 0, err
		}
		// The question comes often, so the guest pays for a sync only where the answer lets something go.
		p, err := e.passage()
		if err == nil && p.in.stage >= whole {
			p, err = e.syncedPassage()
		}
		return p.in.stage.published(), err
	})
	agentapi.Immigrate.Handle(mux, func(ctx context.Context, in agentapi.MigrationStream) (func(net.Conn), error) {
		if in.Stream == agentapi.StreamCount {
			return func(conn net.Conn) { s.countFor(ctx, conn, in) }, nil
		}
		e, err := find(in.Volume)
		if err != nil {
			return nil, err
		}
		if in.Stream != agentapi.StreamCopy && in.Stream != agentapi.StreamSettle {
			return nil, call.Refuse("UnknownVersion", "this site knows no stream %.20q: upgrade it", in.Stream)
		}
		return func(conn net.Conn) { e.immigrant().serve(conn, in) }, nil
	})
}

// Emigrate moves the volume away whenever it is told to, until the reign ends.
func (s *Service) Emigrate(reign *engine.Reign) {
	e := s.end(reign)
	go e.noteAttachment()
	for reign.Context.Err() == nil {
		assignment, reassigned := reign.Assignment()
		if settings := assignment.Migration; settings.ID != "" {
			e.emigrantOf(settings.ID).run(settings)
			continue
		}
		select {
		case <-reign.Context.Done():
		case <-reassigned:
		}
	}
}

// noteAttachment has a volume that a migration made remember that a pod has attached it.
func (e *end) noteAttachment() {
	for e.reign.Context.Err() == nil {
		assignment, reassigned := e.reign.Assignment()
		if !assignment.Config.Arrives {
			return
		}
		for len(assignment.Config.Membership.Grants) > 0 && e.reign.Context.Err() == nil {
			_, err := e.travel(rep.Errand{Durable: true}, func(l *leg) error {
				l.idle, l.in.attached = l.in.attached, true
				return nil
			})
			if err == nil {
				return
			}
			rest(e.reign.Context, lastRedial)
		}
		select {
		case <-e.reign.Context.Done():
		case <-reassigned:
		}
	}
}

// Borrow fills data with blocks that a volume still has at the site that it migrated
// from. It keeps trying while the reign lasts.
func (s *Service) Borrow(reign *engine.Reign, first blocklog.Block, data []byte) error {
	return s.end(reign).immigrant().borrow(first, data)
}

// untilMigration ends a context once the volume's settings satisfy over.
func (e *end) untilMigration(ctx context.Context, over func(agentapi.MigrationSettings) bool) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	go func() {
		for ctx.Err() == nil {
			assignment, reassigned := e.reign.Assignment()
			if over(assignment.Migration) {
				cancel()
			}
			select {
			case <-ctx.Done():
			case <-reassigned:
			}
		}
	}()
	return ctx, cancel
}

// monitor guards fields whose changes others wait for.
type monitor struct {
	mu   sync.Mutex
	news chan struct{}
}

// update runs edit under the lock, and wakes all who wait.
func (m *monitor) update(edit func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if edit(); m.news != nil {
		close(m.news)
		m.news = nil
	}
}

// look runs read under the lock, and returns a channel that the next update closes.
func (m *monitor) look(read func()) <-chan struct{} {
	m.mu.Lock()
	defer m.mu.Unlock()
	if read(); m.news == nil {
		m.news = make(chan struct{})
	}
	return m.news
}

// await returns once done, which runs under the lock, reports true.
func (m *monitor) await(ctx context.Context, done func() bool) error {
	for {
		var ok bool
		news := m.look(func() { ok = done() })
		if ok {
			return nil
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-news:
		}
	}
}

// rest waits that long, unless ctx ends first.
func rest(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
