package migration

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	// raceEvery is how often a long round looks whether the guest is outrunning it.
	raceEvery = 250 * time.Millisecond
	// changedPartBytes is small, since a round can turn into a list only between two parts.
	changedPartBytes = 256 << 10
	// lendings bounds the wants that are being answered on one stream.
	lendings = 64
)

// courier is the source's end of one session of the copy stream.
type courier struct {
	*emigrant
	*channel
	history rep.History
	inboxes inboxes
}

func (m *emigrant) copy(c *channel, h *farcopy.Hello) error {
	asked := time.Now()
	a, err := farcopy.Expect[*admission](c.Channel)
	if err != nil {
		return err
	}
	end := a.pass
	end.Next = blocklog.Blocks - 1
	blank := end.Range().Since == 0
	if a.stage <= receiving && m.switched() && (blank || m.settings().Released) {
		return call.Refuse(agentapi.Diverged, "the far volume has been made anew since the switch, and the data here lacks what was written there: clone this volume if that will do")
	}
	m.state.update(func() {
		m.far, m.counted = a.receipt, true
		m.pace = &pace{roundTrip: time.Since(asked), first: blank, misses: 1, budget: leastBudget}
	})
	defer m.state.update(func() { m.pace = nil })
	group, ctx := errgroup.WithContext(c.Context)
	defer context.AfterFunc(ctx, func() { c.Close() })()
	s := &courier{emigrant: m, channel: c, history: h.History}
	group.Go(func() error { return s.hear(ctx, group) })
	group.Go(func() error {
		if a.stage <= receiving {
			if err := s.rounds(ctx, &a.pass); err != nil {
				return err
			}
		}
		return s.forward(ctx)
	})
	return group.Wait()
}

func (s *courier) hear(ctx context.Context, group *errgroup.Group) error {
	turns := make(chan struct{}, lendings)
	for {
		m, err := s.next()
		if err != nil {
			return err
		}
		switch m := m.(type) {
		case *receipt:
			s.heard(m)
		case *tunnel:
			s.inboxes.put(m)
		case *want:
			turns <- struct{}{}
			group.Go(func() error {
				defer func() { <-turns }()
				return s.lend(ctx, s.channel, m)
			})
		default:
			return unexpected(m)
		}
	}
}

func (s *courier) heard(r *receipt) {
	settings, now := s.settings(), time.Now()
	s.state.update(func() {
		// A far copy that is about to refuse the first part still beats.
		if r.head != s.far.head || r.next != s.far.next || r.stage > receiving {
			delete(s.problems, agentapi.StreamCopy)
		}
		s.far = *r
		s.pace.answer(r.head, now, settings.MaxPause)
		s.judgeLocked(settings)
	})
}

func (s *courier) judgeLocked(settings agentapi.MigrationSettings) {
	p := s.pace
	p.settled = p.settled || p.near(time.Now(), settings.MaxPause, s.reign) || !p.first && p.outrun && settings.PostCopy
}

// rounds sends what the far copy lacks until the switch is committed, and then the grant.
func (s *courier) rounds(ctx context.Context, pass *catchup.Plan) error {
	for {
		began := time.Now()
		r, err := farcopy.Cut(s.reign, s.Images, s.leisure(), pass, nil)
		if err != nil {
			return err
		}
		if err := s.sendRound(ctx, r); err != nil {
			return err
		}
		pass = farcopy.Resume(&r.Pass, s.history)
		if last, err := s.rest(ctx, began, r.At.Seq); err != nil {
			return err
		} else if last {
			return s.grant(r.At.Seq)
		}
	}
}

// rest waits until the next round is due, or until the one that was sent turns out to have been the last.
func (s *courier) rest(ctx context.Context, began time.Time, sent rep.Seq) (last bool, err error) {
	for {
		assignment, reassigned := s.reign.Assignment()
		var room bool
		news := s.state.look(func() { room = len(s.pace.flights) < roundsInFlight })
		every := max(s.leisure(), min(farcopy.RoundEvery, assignment.Migration.MaxPause/4))
		// In this order: a fence can be lifted and set again until the commit, and never after.
		switched := s.switched()
		head, moved := s.reign.Head()
		p, err := s.passage()
		var due <-chan time.Time
		switch fence := p.out.fence; {
		case err != nil:
			return false, err
		case switched && (fence == 0 || string(p.out.migration) != s.id):
			return false, call.Refuse(agentapi.Diverged, "this copy of the source is older than the switch: bring back the one that was fenced")
		case fence > sent:
			return false, nil
		case switched:
			return true, nil
		case fence != 0 || head <= sent:
		case !room:
			moved = nil
		case time.Since(began) >= every:
			return false, nil
		default:
			moved, due = nil, time.After(time.Until(began.Add(every)))
		}
		select {
		case <-ctx.Done():
			return false, context.Cause(ctx)
		case <-news:
		case <-reassigned:
		case <-moved:
		case <-due:
		}
	}
}

// leisure is how long a round can wait, which it can only while the switch does.
func (s *courier) leisure() (d time.Duration) {
	s.state.look(func() {
		if s.pace.settled && !s.preparedLocked() {
			d = farcopy.RoundEvery
		}
	})
	return d
}

func (m *emigrant) preparedLocked() bool { return time.Since(m.preparedAt) < preparedFor }

func (s *courier) sendRound(ctx context.Context, r *farcopy.Round) error {
	defer r.Close()
	f := flight{head: r.At.Seq, cutAt: time.Now()}
	if since := r.Pass.Range().Since; since != 0 {
		f.bytes = farcopy.ChangedBetween(r.View, 0, rep.VolumeBlocks, since)
	}
	f.list = s.listing(f.bytes)
	s.state.update(func() { s.pace.flights = append(s.pace.flights, f) })
	for sent, raceAt := int64(0), f.cutAt.Add(raceEvery); !r.Pass.Done(); {
		if r.Pass.Range().Since == 0 {
			return s.firstPass(ctx, s.channel, &s.inboxes.firstPass, r)
		}
		p, err := s.part(ctx, r, s.listing(f.bytes))
		if err != nil {
			return err
		}
		if s.Send(p) != nil {
			// The far end may have said why, and hear is about to find out.
			<-ctx.Done()
			return context.Cause(ctx)
		}
		if sent += int64(farcopy.DataBytes(p.Records)); time.Now().After(raceAt) && sent > 0 && !r.Pass.Done() {
			raceAt = s.race(r, sent)
		}
	}
	return nil
}

// race notes whether the guest has changed nearly as much since a round was cut as
// has been sent of it, and says when to look again.
func (s *courier) race(r *farcopy.Round, sent int64) time.Time {
	began := time.Now()
	changed, settings := farcopy.ChangedBetween(s.reign.Log.Head(), 0, rep.VolumeBlocks, r.At.Seq), s.settings()
	s.state.update(func() {
		s.pace.outrun = s.pace.outrun || changed > sent/4*3
		s.judgeLocked(settings)
	})
	return time.Now().Add(max(raceEvery, 10*time.Since(began)))
}

// listing reports whether a round of that much data is to leave it for post-copy.
func (s *courier) listing(bytes int64) (list bool) {
	s.state.look(func() { list = s.preparedLocked() && !s.pace.first && (s.pace.outrun || bytes > s.pace.budget) })
	return list && s.settings().PostCopy
}

// part reads a round's next part. It stops where the far copy has nothing yet.
func (s *courier) part(ctx context.Context, r *farcopy.Round, list bool) (*farcopy.Part, error) {
	p := &farcopy.Part{Head: r.At.Seq, Size: r.Size}
	most := int(min(changedPartBytes, s.Limiter.Limit()/8))
	for bytes := 0; !r.Pass.Done() && r.Pass.Range().Since != 0 && bytes < most && len(p.Records) < farcopy.PartRecords; {
		var records []blocklog.Record
		var err error
		if list {
			records, err = listChanges(r)
		} else {
			records, err = r.Sweep(ctx, most-bytes)
		}
		if r.Pinned.Err() != nil {
			err = context.Cause(r.Pinned)
		}
		if err != nil {
			return nil, err
		}
		p.Records, bytes = append(p.Records, records...), bytes+farcopy.DataBytes(records)
	}
	p.Next = r.Pass.Next
	return p, nil
}

// listChanges is Sweep, with the data left out: the far copy will fetch it from the fenced source.
func listChanges(r *farcopy.Round) (records []blocklog.Record, err error) {
	span := r.Pass.Range()
	changed, next, err := r.Changed(span.From, min(span.To, rep.VolumeBlocks), span.Since, catchup.MaxExtents)
	for _, e := range changed {
		if e.Kind == blocklog.Data {
			e.Kind = blocklog.Unfetched
		}
		records = append(records, blocklog.Record{Kind: e.Kind, Block: e.Block, Count: e.Count})
	}
	if r.Pass.Next = next; next >= rep.VolumeBlocks {
		r.Pass.Next = blocklog.Blocks
	}
	return records, err
}

// grant hands the volume over. The log has taken no request since the fence, so its origins are final.
func (s *courier) grant(head rep.Seq) error {
	g := &grant{head: head}
	if err := s.reign.Inspect(func(h *host.Host) { g.origins = append(g.origins, h.Store().State().Origins...) }); err != nil {
		return err
	}
	return s.Send(g)
}

// forward relays the volume's clients until the session ends.
func (s *courier) forward(ctx context.Context) error {
	// The far site's word is not enough: a fence that is not committed may yet be lifted.
	for {
		_, reassigned := s.reign.Assignment()
		news := s.state.look(func() {})
		if s.switched() {
			break
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-news:
		case <-reassigned:
		}
	}
	s.state.look(func() { s.Limiter.SetLimit(rate.Inf) })
	r, err := s.connect(ctx, s.channel, rep.Onward, &s.inboxes.relay, 0)
	if err != nil {
		return err
	}
	s.state.update(func() {
		if s.pause == 0 && !s.fencedAt.IsZero() {
			s.pause = time.Since(s.fencedAt)
			s.log.Info("switched to the far site", "pause", s.pause)
		}
	})
	return r.run(func(m rep.Message) (rep.Message, error) {
		switch m.(type) {
		case *rep.Opened, *rep.Close, *rep.Reply:
			return m, nil
		}
		return nil, errNotRelayed
	})
}
