package mirror

import (
	"context"
	"encoding/json"
	"errors"
	"net"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	// roundEvery is the least time between two rounds, each of which costs a sync.
	roundEvery = 100 * time.Millisecond
	// offerTimeout lets the far site create and place its volume.
	offerTimeout = 30 * time.Second
)

// sender is the source's end of one session.
type sender struct {
	*end
	*channel
	lag *lag
	// asked is set while the follower wants to lead, and obstacle says why it cannot.
	asked    atomic.Bool
	obstacle atomic.Pointer[string]
	prompt   chan struct{}
	excerpt  blocklog.Excerpt
}

// send runs one session, until it fails or ctx ends.
func (e *end) send(ctx context.Context, assignment engine.Assignment) error {
	lag := e.lagOf(assignment.Mirror.Site)
	conn, config, err := e.dial(ctx, assignment)
	if err != nil {
		return err
	}
	defer conn.Close()
	if config.NBD != nil {
		return e.sendLoosely(ctx, conn, *config.NBD, assignment.Mirror, lag)
	}
	if conn, err = offer(ctx, conn, assignment); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)
	s := &sender{end: e, channel: newChannel(ctx, conn, limiter(assignment.Mirror.BytesPerSecond)), lag: lag, prompt: make(chan struct{}, 1)}
	history, w, err := s.greet()
	if err != nil {
		return err
	}
	lag.reached(w.base, 0, !w.astray)
	go s.beat(nil, s.pulse)
	group.Go(s.hear)
	group.Go(func() error { return s.rounds(history, w) })
	return group.Wait()
}

func offer(ctx context.Context, conn net.Conn, assignment engine.Assignment) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, offerTimeout)
	defer cancel()
	m := assignment.Mirror
	conn, err := agentapi.Offer.OpenOn(ctx, conn, agentapi.MirrorOffer{
		Namespace: m.Namespace, Name: m.Name, Lineage: m.Lineage, Size: assignment.Config.Size, Replicas: m.Replicas, Claim: json.RawMessage(m.Claim),
	})
	if refused, ok := errors.AsType[*call.Error](err); ok {
		err = call.Refuse(call.Word(refused.Reason), "site %s: %.1000s", m.Site, refused.Message)
	}
	return conn, err
}

func (s *sender) greet() (rep.History, *welcome, error) {
	// The other side starts to follow on this word, so no power cut may take it back.
	h := new(hello)
	st, err := s.change(rep.Errand{Durable: true}, func(step *step) error {
		if step.idle = true; step.role == following {
			return errSuperseded
		}
		*h = hello{step.State().History, step.State().Head.Seq, step.junction}
		return nil
	})
	if err == nil {
		err = (&lease{reign: s.reign}).await(s.ctx)
	}
	if err != nil {
		return nil, nil, err
	}
	if err := s.channel.send(h); err != nil {
		return nil, nil, err
	}
	w, err := expect[*welcome](s.channel)
	if st.role == parting && call.Reason(err) == agentapi.Diverged && !s.overtaken.Load() {
		// The far side has taken over, and is about to call.
		err = call.Refuse(agentapi.Switching, "this side has taken its last write, and waits to follow the other")
	}
	return h.history, w, err
}

func (s *sender) pulse() message {
	p := new(pulse)
	p.lag, p.lagBytes, _ = s.lag.measure()
	p.atLeast = s.lag.understated()
	if obstacle := s.obstacle.Load(); obstacle != nil && s.asked.Load() {
		p.obstacle = []byte(*obstacle)
	}
	return p
}

func (s *sender) hear() error {
	var first *ack
	for {
		a, err := expect[*ack](s.channel)
		if err != nil {
			return err
		}
		// A follower that is about to refuse the first part still beats.
		if first == nil {
			first = a
		} else if a.head != first.head || a.pending != first.pending || s.lag.level(a.head) {
			s.recovered()
		}
		s.lag.reached(a.head, a.pending, !a.astray)
		if s.asked.Store(a.wantsLead); a.wantsLead {
			select {
			case s.prompt <- struct{}{}:
			default:
			}
		}
	}
}

// rounds sends the follower's pass, and then one for whatever has changed since
// the last. None waits for an answer: the link's own buffers are the window.
func (s *sender) rounds(history rep.History, w *welcome) error {
	for pass, own := &w.pass, w.own; ; own = nil {
		began := time.Now()
		final, err := s.part()
		if err != nil {
			return err
		}
		sent, err := s.sendRound(pass, own, final)
		if err != nil {
			return err
		}
		pass = resume(catchup.Level(history, sent), history)
		if err := s.rest(began, sent, final); err != nil {
			return err
		}
	}
}

// sendRound sends one pass, and returns the state that it leads to.
func (s *sender) sendRound(pass *catchup.Plan, own []blocklog.Extent, final bool) (rep.Seq, error) {
	if len(own) == 0 {
		if p, err := s.glance(&s.excerpt, pass); err != nil {
			return 0, err
		} else if p != nil {
			return p.head, s.sendPart(p, final)
		}
	}
	r, err := s.cut(pass, own)
	if err != nil {
		return 0, err
	}
	defer r.close()
	for !r.pass.Done() {
		p, err := r.next(s.ctx)
		if err == nil {
			err = s.sendPart(p, final)
		}
		if err != nil {
			return 0, err
		}
	}
	return r.At.Seq, nil
}

func (s *sender) sendPart(p *part, final bool) error {
	defer p.held.Release()
	if p.final = final && p.next == blocklog.Blocks; s.channel.send(p) != nil {
		// The follower may have said why, and hear is about to find out.
		<-s.ctx.Done()
		return context.Cause(s.ctx)
	}
	return nil
}

// rest waits until the next round is due. None follows the final one.
func (s *sender) rest(began time.Time, sent rep.Seq, final bool) error {
	head, moved := s.reign.Head()
	due := time.After(time.Until(began.Add(roundEvery)))
	for waiting := head <= sent; waiting || due != nil || final; {
		select {
		case <-s.ctx.Done():
			return context.Cause(s.ctx)
		case <-due:
			due = nil
		case <-s.prompt:
			waiting = false
		case <-moved:
			// The head that was read may have been from before the cut.
			if head, moved = s.reign.Head(); head > sent {
				waiting, moved = false, nil
			}
		}
	}
	return nil
}

// part takes the volume's last write if the follower has asked to lead, and
// reports whether the next round is therefore the final one.
func (s *sender) part() (final bool, err error) {
	st, err := s.standing()
	if err != nil || st.role != leading || !s.asked.Load() {
		return st.role == parting, err
	}
	if _, bytes, _ := s.lag.measure(); bytes > switchBytes {
		s.obstacle.Store(new("the source goes on taking writes until the far copy has nearly caught up"))
		return false, nil
	}
	_, err = s.change(rep.Errand{Durable: true}, func(step *step) error {
		if assignment, _ := s.reign.Assignment(); len(assignment.Config.Membership.Grants) > 0 {
			return call.Refuse("InUse", "the source is attached to a pod: stop its VM")
		}
		if step.role != leading {
			return errSuperseded
		}
		step.role, step.keep = parting, step.mark.Seq
		s.overtaken.Store(false)
		return nil
	})
	if call.Reason(err) == "InUse" {
		s.obstacle.Store(new(err.Error()))
		return false, nil
	}
	s.obstacle.Store(nil)
	return err == nil, err
}

// switchBytes is how far behind the follower may be when a switch stops the source's writes.
const switchBytes = 64 << 20
