package mirror

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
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
	c := newChannel(ctx, conn, limiter(0))
	err := m.session(c, in, cancel)
	if errors.Is(err, blockio.ErrNoSpace) || errors.Is(err, blocklog.ErrNoSpace) {
		err = call.Refuse(agentapi.FarSiteFull, "the pool of the far copy is full: add room, or free some")
	}
	c.refuse(err, cancel)
}

// refuse tells the other end why a session has failed, if it has.
func (c *channel) refuse(err error, hangUp func()) {
	if err == nil || c.ctx.Err() != nil {
		return
	}
	time.AfterFunc(farewell, hangUp)
	if c.send(&refusal{[]byte(call.Reason(err)), []byte(err.Error())}) == nil {
		_, _ = io.Copy(io.Discard, c.conn) // closing with data unread could lose the refusal
	}
}

func (m *immigrant) session(c *channel, in agentapi.MigrationStream, hangUp context.CancelFunc) error {
	h, err := expect[*hello](c)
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
func (l *leg) admit(h *hello) error {
	in, epoch := &l.in, h.history[len(h.history)-1].Epoch
	switch {
	case in.stage == native:
		return call.Refuse("NameTaken", "the volume was not made by a migration")
	case epoch < in.sourceEpoch:
		return errSuperseded
	case in.stage > receiving && in.stage < verified && !h.history.Holds(passMark(in.pass), h.head):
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

// recipient is the far end of one session of the copy stream.
type recipient struct {
	*immigrant
	*channel
	stream      agentapi.MigrationStream
	sourceEpoch rep.Epoch
	parts       sync.WaitGroup
	inboxes     inboxes
	// pass is what the source was told to send next, and last the head of the last whole round.
	pass     *catchup.Plan
	last     rep.Seq
	unsynced int
	// surveyed, unless it is nil, is closed when the first pass has ended. That has the fields above until then.
	surveyed chan struct{}
	// borrowed is set from the grant on.
	borrowed *lender
}

func (r *recipient) run(h *hello, in arrival) error {
	// A source that has lost the state which these blocks are of starts again.
	r.pass = resume(catchup.Level(h.history, 0), h.history)
	if in.pass != nil && h.history.Holds(passMark(in.pass), h.head) {
		r.pass = resume(in.pass, h.history)
	}
	a := &admission{pass: *r.pass}
	r.state.update(func() {
		if r.receipt.head, r.receipt.partial, r.receipt.next = 0, 0, 0; r.pass.Range().Since != 0 {
			r.receipt.partial, r.receipt.next = in.pass.Head, in.pass.Next
		}
		a.receipt = r.receipt
	})
	if err := r.channel.send(a); err != nil {
		return err
	}
	ctx, stop := context.WithCancelCause(r.ctx)
	defer stop(nil)
	messages := r.listen(ctx, stop)
	r.spawn(stop, func() error { return r.report(ctx) })
	if in.stage > receiving {
		r.takeOver(ctx, stop, in)
	}
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case m := <-messages:
			if err := r.take(ctx, stop, m); err != nil {
				stop(err)
			}
		}
	}
	r.parts.Wait()
	return context.Cause(ctx)
}

// listen returns the messages that arrive, and calls stop when no more will.
func (c *channel) listen(ctx context.Context, stop context.CancelCauseFunc) <-chan message {
	messages := make(chan message)
	go func() {
		for {
			m, err := c.next()
			if err != nil {
				stop(err)
				return
			}
			select {
			case <-ctx.Done():
				return
			case messages <- m:
			}
		}
	}()
	return messages
}

// spawn runs a part of the session, whose failure ends it.
func (r *recipient) spawn(stop context.CancelCauseFunc, part func() error) {
	r.parts.Go(func() {
		if err := part(); err != nil {
			stop(err)
		}
	})
}

// report sends a receipt at each change, and now and then.
func (r *recipient) report(ctx context.Context) error {
	for {
		var now receipt
		news := r.state.look(func() { now = r.receipt })
		if err := r.channel.send(&now); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case <-news:
		case <-time.After(beatEvery):
		}
	}
}

func (r *recipient) take(ctx context.Context, stop context.CancelCauseFunc, m message) error {
	if t, ok := m.(*tunnel); ok {
		r.inboxes.put(t)
		return nil
	}
	if r.surveyed != nil {
		// The source goes on only once the first pass is stored.
		select {
		case <-r.surveyed:
		case <-time.After(silence):
			return unexpected(m)
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		r.surveyed = nil
	}
	if b, ok := m.(*blocks); ok && r.borrowed != nil {
		return r.borrowed.deliver(b)
	} else if r.borrowed != nil {
		return unexpected(m)
	}
	switch m := m.(type) {
	case *part:
		if err := checkPlaces(m, r.pass); err != nil {
			return err
		}
		err := r.store(m, tally{changed: int64(dataBytes(m.records))})
		if err == nil {
			m.held.Release()
		}
		return err
	case *survey:
		surveyed, stream := make(chan struct{}), r.inboxes.firstPass.open(ctx)
		r.surveyed = surveyed
		r.parts.Go(func() {
			defer close(surveyed)
			defer stream.Close()
			if err := r.firstPass(m, stream); err != nil {
				stop(err)
			}
		})
		return nil
	case *grant:
		in, err := r.accept(m)
		if err == nil {
			r.takeOver(ctx, stop, in)
		}
		return err
	}
	return unexpected(m)
}

// store puts a part that has been checked in place.
func (r *recipient) store(p *part, got tally) error {
	if assignment, _ := r.reign.Assignment(); p.size > assignment.Config.Size {
		return call.Refuse("FarCopyTooSmall", "the far volume has %d bytes, and the source %d: raise its spec.size", assignment.Config.Size, p.size)
	}
	pass, bytes := *r.pass, dataBytes(p.records)
	pass.Next, pass.Head = p.next, p.head
	r.unsynced += bytes
	errand := rep.Errand{DataBytes: int64(bytes), Durable: pass.Done() || r.unsynced >= syncBytes}
	stored, err := r.travel(errand, func(l *leg) error {
		if l.in.stage != receiving || l.in.sourceEpoch != r.sourceEpoch {
			return errSuperseded
		}
		l.records, l.in.pass = within(p.records, p.size), &pass
		for i := range l.records {
			l.in.listed = l.in.listed || l.records[i].Kind == blocklog.Unfetched
		}
		t := &l.in.tally
		if r.pass.Next == 0 && r.pass.Range().Since == 0 {
			*t = tally{}
		}
		t.zero, t.deduplicated, t.sent, t.changed = t.zero+got.zero, t.deduplicated+got.deduplicated, t.sent+got.sent, t.changed+got.changed
		return nil
	})
	if err != nil {
		return err
	}
	if r.pass = &pass; errand.Durable {
		r.unsynced = 0
	}
	if pass.Done() {
		r.pass, r.last = resume(&pass, pass.History), p.head
	}
	r.state.update(func() {
		r.receipt.head, r.receipt.partial, r.receipt.next, r.receipt.tally = r.last, p.head, p.next, stored.in.tally
	})
	return nil
}

// accept makes the volume writable. That need not be synced first: every write comes after it in the log.
func (r *recipient) accept(g *grant) (arrival, error) {
	if r.last == 0 || g.head != r.last || r.pass.Next != 0 {
		return arrival{}, fmt.Errorf("%w: a grant at %d after a round at %d", codec.ErrMalformed, g.head, r.last)
	}
	for _, origin := range g.origins {
		_, err := r.reign.Run(r.reign.Context, rep.Errand{}, func(store *replica.Store) (rep.Change, error) {
			state := store.State()
			change := rep.Change{Seq: state.Head.Seq + 1, Size: state.Size, Attachment: origin.Attachment, Request: origin.Request}
			return change, store.Apply(change)
		})
		if err != nil {
			return arrival{}, err
		}
	}
	p, err := r.travel(rep.Errand{}, func(l *leg) error {
		if l.in.stage != receiving || l.in.sourceEpoch != r.sourceEpoch {
			return errSuperseded
		}
		if l.in.stage, l.in.granted = whole, l.at; l.in.listed {
			l.in.stage = borrowing
		}
		return nil
	})
	if err == nil {
		r.log.Info("took over from the migration's source", "postCopy", p.in.listed)
	}
	return p.in, err
}

// takeOver serves the source's clients, and fetches what this site's need from it.
func (r *recipient) takeOver(ctx context.Context, stop context.CancelCauseFunc, in arrival) {
	relay, err := r.connect(ctx, r.channel, rep.Upstream, &r.inboxes.relay, r.sourceEpoch)
	if err != nil {
		stop(err)
		return
	}
	r.borrowed = &lender{ctx: ctx, channel: r.channel}
	r.state.update(func() { r.lender = r.borrowed })
	r.spawn(stop, func() error {
		return relay.run(func(m rep.Message) (rep.Message, error) { return r.translate(relay, m, in) })
	})
	r.spawn(stop, func() error {
		p, err := r.syncedPassage()
		r.reached(p.in)
		return err
	})
}

// translate makes a message from a client of the source fit for this volume's primary.
func (r *recipient) translate(relay *relay, m rep.Message, in arrival) (rep.Message, error) {
	assignment, _ := r.reign.Assignment()
	if handleOf(m) == nil || handleOf(m).Epoch != r.sourceEpoch {
		return nil, errNotRelayed
	}
	handleOf(m).Epoch = r.reign.Epoch()
	switch m := m.(type) {
	case *rep.Open:
		now, err := r.passage()
		if err != nil {
			return nil, err
		}
		// After a rollback, or once a pod here may have written, what the client has read is no longer true.
		if here := assignment.Config.Membership; here.Source.Generation != 0 || len(here.Grants) > 0 || now.in.attached {
			relay.send(&rep.Close{Handle: m.Handle, Revoked: true})
			return nil, nil
		}
		// The source has checked the grant.
		return &rep.Open{Handle: m.Handle}, nil
	case *rep.Request:
		if m.Offset+m.Length > assignment.Config.Size {
			return nil, fmt.Errorf("%w: a request past the volume's end", codec.ErrMalformed)
		}
		if m.Completed != 0 {
			// The client knows only the source's epoch. The earliest that it can stand for refuses the most.
			m.Completed = in.granted.Epoch
		}
		return m, nil
	case *rep.Close, *rep.Noted:
		return m, nil
	}
	return nil, errNotRelayed
}
