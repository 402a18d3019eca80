// Package migration moves a volume to another site while it is in use.
//
// It sends the rounds of package farcopy to a far copy that takes them in place,
// since no one can read it yet, and then hands the volume over. The source's end is
// an emigrant and the far one an immigrant. Both run on their volume's primary, and
// keep all that must outlive it in the volume's traits. docs/internals/sites.md gives the rules.
package migration

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"sync"

	"golang.org/x/time/rate"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/dedup"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	"github.com/godwit-storage/godwit/node-agent/internal/pinned"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const blockSize = blocklog.BlockSize

// Service migrates the volumes that this node leads, away and here. It is safe for concurrent use.
type Service struct {
	Images *pinned.Opener
	// Site decodes how to reach a site at present.
	Site func(name string, config any) error
	// Library, if it is set, finds the blocks that a site's migrations into a namespace need not send.
	Library func(site, namespace string) dedup.Library
	Log     *slog.Logger

	ends engine.PerReign[end]
}

// end is a volume's part in migrations, for one reign. One that has arrived can leave again.
type end struct {
	*Service
	reign *engine.Reign
	log   *slog.Logger

	mu       sync.Mutex
	leaving  *emigrant
	arriving *immigrant
}

func (s *Service) end(reign *engine.Reign) *end {
	return s.ends.Get(reign, func() *end { return &end{Service: s, reign: reign, log: s.Log.With("id", reign.ID)} })
}

// emigrantOf returns the source's end of a migration, and forgets that of any other.
func (e *end) emigrantOf(id string) *emigrant {
	e.mu.Lock()
	defer e.mu.Unlock()
	if m := e.leaving; m == nil || m.id != id {
		e.leaving = &emigrant{end: e, id: id, problems: map[string]error{}, limits: map[string]*rate.Limiter{}}
	}
	return e.leaving
}

func (e *end) immigrant() *immigrant {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.arriving == nil {
		e.arriving = newImmigrant(e)
	}
	return e.arriving
}

// Handle makes mux answer the calls about migrations.
func (s *Service) Handle(mux *http.ServeMux, volumes *engine.Engine) {
	find := func(id string) (*end, error) { return farcopy.Find(volumes, id, s.end) }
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

// Lead moves the volume away whenever it is told to, until the reign ends.
func (s *Service) Lead(reign *engine.Reign) {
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
			ctxtime.Sleep(e.reign.Context, farcopy.LastRedial)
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
