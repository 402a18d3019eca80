package migration

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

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

func (r *recipient) run(h *farcopy.Hello, in arrival) error {
	// A source that has lost the state which these blocks are of starts again.
	r.pass = farcopy.Resume(catchup.Level(h.History, 0), h.History)
	if in.pass != nil && h.History.Holds(farcopy.PassMark(in.pass), h.Head) {
		r.pass = farcopy.Resume(in.pass, h.History)
	}
	a := &admission{pass: *r.pass}
	r.state.update(func() {
		if r.receipt.head, r.receipt.partial, r.receipt.next = 0, 0, 0; r.pass.Range().Since != 0 {
			r.receipt.partial, r.receipt.next = in.pass.Head, in.pass.Next
		}
		a.receipt = r.receipt
	})
	if err := r.Send(a); err != nil {
		return err
	}
	ctx, stop := context.WithCancelCause(r.Context)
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
		if err := r.Send(&now); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case <-news:
		case <-time.After(farcopy.BeatEvery):
		}
	}
}

func (r *recipient) take(ctx context.Context, stop context.CancelCauseFunc, m farcopy.Message) error {
	if t, ok := m.(*tunnel); ok {
		r.inboxes.put(t)
		return nil
	}
	if r.surveyed != nil {
		// The source goes on only once the first pass is stored.
		select {
		case <-r.surveyed:
		case <-time.After(farcopy.Silence):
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
	case *farcopy.Part:
		if err := farcopy.CheckPart(m, r.pass); err != nil {
			return err
		}
		err := r.store(m, tally{changed: int64(farcopy.DataBytes(m.Records))})
		if err == nil {
			m.Held.Release()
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
func (r *recipient) store(p *farcopy.Part, got tally) error {
	if assignment, _ := r.reign.Assignment(); p.Size > assignment.Config.Size {
		return call.Refuse("FarCopyTooSmall", "the far volume has %d bytes, and the source %d: raise its spec.size", assignment.Config.Size, p.Size)
	}
	pass, bytes := *r.pass, farcopy.DataBytes(p.Records)
	pass.Next, pass.Head = p.Next, p.Head
	r.unsynced += bytes
	errand := rep.Errand{DataBytes: int64(bytes), Durable: pass.Done() || r.unsynced >= farcopy.SyncBytes}
	stored, err := r.travel(errand, func(l *leg) error {
		if l.in.stage != receiving || l.in.sourceEpoch != r.sourceEpoch {
			return farcopy.ErrSuperseded
		}
		l.records, l.in.pass = farcopy.Within(p.Records, p.Size), &pass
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
		r.pass, r.last = farcopy.Resume(&pass, pass.History), p.Head
	}
	r.state.update(func() {
		r.receipt.head, r.receipt.partial, r.receipt.next, r.receipt.tally = r.last, p.Head, p.Next, stored.in.tally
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
			return farcopy.ErrSuperseded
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
