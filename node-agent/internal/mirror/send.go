package mirror

import (
	"context"
	"encoding/json"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/site"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// sender is the source's end of one session.
type sender struct {
	*end
	*farcopy.Channel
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
	m := assignment.Mirror
	conn, err = farcopy.Offer(ctx, conn, m.Site, agentapi.Offer.OpenOn, agentapi.MirrorOffer{
		Namespace: m.Namespace, Name: m.Name, Lineage: m.Lineage, Size: assignment.Config.Size, Replicas: m.Replicas, Claim: json.RawMessage(m.Claim),
	})
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)
	s := &sender{end: e, Channel: protocol.Open(ctx, conn, m.BytesPerSecond), lag: lag, prompt: make(chan struct{}, 1)}
	history, w, err := s.greet()
	if err != nil {
		return err
	}
	lag.reached(w.base, 0, !w.astray)
	go s.Beat(nil, s.pulse)
	group.Go(s.hear)
	group.Go(func() error { return s.rounds(history, w) })
	return group.Wait()
}

func (e *end) dial(ctx context.Context, assignment engine.Assignment) (net.Conn, site.Config, error) {
	current := func() (config site.Config, err error) {
		err = e.Site(assignment.Mirror.Site, &config)
		return config, err
	}
	var first site.Config
	var once sync.Once
	conn, err := site.DialFor(ctx, assignment.Mirror.Namespace, func() (site.Config, error) {
		config, err := current()
		once.Do(func() { first = config })
		return config, err
	})
	return conn, first, err
}

func (s *sender) greet() (rep.History, *welcome, error) {
	// The other side starts to follow on this word, so no power cut may take it back.
	h := new(farcopy.Hello)
	st, err := s.change(rep.Errand{Durable: true}, func(step *step) error {
		if step.idle = true; step.role == following {
			return farcopy.ErrSuperseded
		}
		*h = farcopy.Hello{History: step.State().History, Head: step.State().Head.Seq, Junction: step.junction}
		return nil
	})
	if err == nil {
		err = (&farcopy.Lease{Reign: s.reign}).Await(s.Context)
	}
	if err != nil {
		return nil, nil, err
	}
	if err := s.Send(h); err != nil {
		return nil, nil, err
	}
	w, err := farcopy.Expect[*welcome](s.Channel)
	if st.role == parting && call.Reason(err) == agentapi.Diverged && !s.overtaken.Load() {
		// The far side has taken over, and is about to call.
		err = call.Refuse(agentapi.Switching, "this side has taken its last write, and waits to follow the other")
	}
	return h.History, w, err
}

func (s *sender) pulse() farcopy.Message {
	p := new(farcopy.Pulse)
	p.Lag, p.LagBytes, _ = s.lag.measure()
	p.AtLeast = s.lag.understated()
	if obstacle := s.obstacle.Load(); obstacle != nil && s.asked.Load() {
		p.Obstacle = []byte(*obstacle)
	}
	return p
}

func (s *sender) hear() error {
	var first *ack
	for {
		a, err := farcopy.Expect[*ack](s.Channel)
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
		pass = farcopy.Resume(catchup.Level(history, sent), history)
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
			return p.Head, s.sendPart(p, final)
		}
	}
	r, err := farcopy.Cut(s.reign, s.Images, farcopy.SyncPatience, pass, own)
	if err != nil {
		return 0, err
	}
	defer r.Close()
	for !r.Pass.Done() {
		p, err := r.Next(s.Context)
		if err == nil {
			err = s.sendPart(p, final)
		}
		if err != nil {
			return 0, err
		}
	}
	return r.At.Seq, nil
}

// glance returns a whole round as one part, or nil if it takes a pin. That spares the
// guest of a mirror that keeps up a new layer of the map ten times a second.
func (e *end) glance(excerpt *blocklog.Excerpt, pass *catchup.Plan) (*farcopy.Part, error) {
	span := pass.Range()
	if span.From > 0 || span.To < blocklog.Blocks {
		return nil, nil
	}
	p := &farcopy.Part{Next: blocklog.Blocks}
	_, err := e.reign.Run(e.reign.Context, rep.Errand{Durable: true, Patience: farcopy.SyncPatience}, func(store *replica.Store) (rep.Change, error) {
		if !excerpt.Take(store.Log().Head(), rep.VolumeBlocks, span.Since, farcopy.PartBytes) {
			return rep.Change{}, replica.ErrRefused
		}
		p.Head, p.Size = store.State().Head.Seq, store.State().Size
		return rep.Change{}, nil
	})
	if errors.Is(err, replica.ErrRefused) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var ok bool
	p.Held = buffer.Get(excerpt.DataBytes())
	if p.Records, ok = excerpt.Read(p.Held.B); !ok {
		return nil, nil
	}
	return p, nil
}

func (s *sender) sendPart(p *farcopy.Part, final bool) error {
	defer p.Held.Release()
	if p.Final = final && p.Next == blocklog.Blocks; s.Send(p) != nil {
		// The follower may have said why, and hear is about to find out.
		<-s.Context.Done()
		return context.Cause(s.Context)
	}
	return nil
}

// rest waits until the next round is due. None follows the final one.
func (s *sender) rest(began time.Time, sent rep.Seq, final bool) error {
	head, moved := s.reign.Head()
	due := time.After(time.Until(began.Add(farcopy.RoundEvery)))
	for waiting := head <= sent; waiting || due != nil || final; {
		select {
		case <-s.Context.Done():
			return context.Cause(s.Context)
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
			return farcopy.ErrSuperseded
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
