// Package mirror keeps a far copy of a volume, off the write path.
//
// The source works in rounds. It pins its head, waits until its whole set has
// synced that, and sends the pass of package catchup over the pin. The first sync,
// the steady state and a resumption differ only in how much has changed. The far
// copy takes each round in one step, so it is always a state that the source had.
//
// Both ends run on their volume's primary, and keep all that must outlive it in the
// volume's traits. docs/internals/sites.md gives the rules.
package mirror

import (
	"cmp"
	"context"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	"github.com/godwit-storage/godwit/node-agent/internal/pinned"
)

const blockSize = blocklog.BlockSize

// Service mirrors the volumes that this node leads. It is safe for concurrent use.
type Service struct {
	Images *pinned.Opener
	// Site decodes how to reach a site at present.
	Site func(name string, config any) error
	Log  *slog.Logger

	ends engine.PerReign[end]
}

// end is one volume's end of its mirror, for one reign.
type end struct {
	*Service
	reign *engine.Reign
	log   *slog.Logger
	// turned tells Lead that the standing may call for something else.
	turned chan struct{}
	// receiving is held by whoever writes the stage or moves it.
	receiving sync.Mutex
	// overtaken means that the other side took over without this one's last write.
	overtaken atomic.Bool

	mu sync.Mutex
	// hangUp ends the present session, in either direction.
	hangUp  context.CancelFunc
	problem error
	// lag is the source's own, and heard the last word of it that a follower has had.
	lag     *lag
	heard   farcopy.Pulse
	heardAt time.Time
	// fedAt is when anything last came from the source. A pulse can wait long behind a part.
	fedAt     time.Time
	wantsLead time.Time
}

func (s *Service) end(reign *engine.Reign) *end {
	return s.ends.Get(reign, func() *end {
		return &end{Service: s, reign: reign, log: s.Log.With("id", reign.ID), turned: make(chan struct{}, 1), hangUp: func() {}}
	})
}

// Handle makes mux answer the calls about mirrors.
func (s *Service) Handle(mux *http.ServeMux, volumes *engine.Engine) {
	find := func(id string) (*end, error) { return farcopy.Find(volumes, id, s.end) }
	agentapi.Mirror.Handle(mux, func(_ context.Context, in agentapi.MirrorOrder) (agentapi.MirrorState, error) {
		e, err := find(in.Volume)
		if err == nil {
			err = e.obey(in)
		}
		if err != nil {
			return agentapi.MirrorState{}, err
		}
		return e.state()
	})
	agentapi.Follow.Handle(mux, func(_ context.Context, v agentapi.Volume) (func(net.Conn), error) {
		e, err := find(v.ID)
		if err != nil {
			return nil, err
		}
		return e.follow, nil
	})
}

// Lead does a volume's part in its mirror, whenever it has one, until the reign ends.
func (s *Service) Lead(reign *engine.Reign) {
	e := s.end(reign)
	for pause := farcopy.FirstRedial; reign.Context.Err() == nil; {
		assignment, reassigned := reign.Assignment()
		began := time.Now()
		busy, err := e.turn(assignment)
		var again <-chan time.Time
		if busy {
			e.complain(err)
			pause = farcopy.Redial(pause, began)
			again, reassigned = time.After(pause), nil
		}
		select {
		case <-reign.Context.Done():
		case <-e.turned:
		case <-reassigned:
		case <-again:
		}
	}
}

// turn does what the volume's role calls for, if anything, until that fails.
func (e *end) turn(assignment engine.Assignment) (busy bool, err error) {
	st, err := e.standing()
	switch {
	case err != nil:
		return true, err
	case st.moving:
		e.receiving.Lock()
		defer e.receiving.Unlock()
		_, err := e.finishMove()
		return true, err
	case st.role == following || assignment.Mirror == (agentapi.MirrorSettings{}):
		e.mu.Lock()
		defer e.mu.Unlock()
		if e.lag != nil {
			e.lag.stop()
			e.lag = nil
		}
		return false, nil
	}
	ctx, cancel := e.newSession()
	defer cancel()
	go e.whileUnchanged(ctx, assignment.Mirror, cancel)
	if err = e.send(ctx, assignment); ctx.Err() != nil {
		err = nil
	}
	return true, err
}

// newSession ends the present session, and returns the context of the next.
func (e *end) newSession() (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(e.reign.Context)
	e.mu.Lock()
	defer e.mu.Unlock()
	e.hangUp()
	e.hangUp = cancel
	return ctx, cancel
}

func (e *end) turnOver() {
	select {
	case e.turned <- struct{}{}:
	default:
	}
}

func (e *end) whileUnchanged(ctx context.Context, settings agentapi.MirrorSettings, changed func()) {
	for ctx.Err() == nil {
		assignment, reassigned := e.reign.Assignment()
		if assignment.Mirror != settings {
			changed()
		}
		select {
		case <-ctx.Done():
		case <-reassigned:
		}
	}
}

// whileFollowing ends a session once the volume no longer mirrors with the site
// that it did. A new far copy may hear from its source before it is told of that.
func (e *end) whileFollowing(ctx context.Context, hangUp func()) {
	for site := ""; ctx.Err() == nil; {
		assignment, reassigned := e.reign.Assignment()
		if site = cmp.Or(site, assignment.Mirror.Site); site != assignment.Mirror.Site {
			hangUp()
		}
		select {
		case <-ctx.Done():
		case <-reassigned:
		}
	}
}

// complain notes why the mirror has stopped. Nil changes nothing; only progress does.
func (e *end) complain(err error) {
	if err == nil || e.reign.Context.Err() != nil {
		return
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.problem == nil || call.Reason(e.problem) != call.Reason(err) {
		e.log.Warn("the mirror has stopped, and will keep trying", "error", err)
	}
	e.problem = err
}

func (e *end) recovered() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.problem = nil
}
