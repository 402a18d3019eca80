package mirror

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// receiver is the follower's end of one session.
type receiver struct {
	*end
	*farcopy.Channel
	session uint64
	// pass is what the source was told to send next.
	pass     *catchup.Plan
	unsynced int
	prompt   chan struct{}

	ackMu sync.Mutex
	ack   ack
}

// follow serves a source that has called.
func (e *end) follow(conn net.Conn) {
	ctx, cancel := context.WithCancel(e.reign.Context)
	defer cancel()
	r := &receiver{end: e, Channel: protocol.Open(ctx, conn, 0), prompt: make(chan struct{}, 1)}
	err := farcopy.ExplainFull(r.serve(cancel))
	e.turnOver() // a move may be left to finish
	if err == nil || ctx.Err() != nil {
		return
	}
	// A source that calls another source tells it nothing that its own call does not.
	if st, _ := e.standing(); st.role == following {
		e.complain(err)
	} else if st.role == parting && call.Reason(err) == agentapi.Diverged {
		e.overtaken.Store(true)
		e.complain(err)
	}
	r.Refuse(err, cancel)
}

func (r *receiver) serve(hangUp context.CancelFunc) error {
	h, err := farcopy.Expect[*farcopy.Hello](r.Channel)
	if err != nil {
		return err
	}
	// A caller that will be refused must not end the session of one that was not.
	st, err := r.standing()
	if err != nil {
		return err
	} else if st.role == leading {
		return errBothLead
	}
	r.mu.Lock()
	r.hangUp()
	if r.hangUp = hangUp; st.role == parting {
		r.wantsLead = time.Time{} // that wish was granted, and the lead has gone back since
	}
	r.mu.Unlock()
	go r.whileFollowing(r.Context, hangUp)
	r.receiving.Lock()
	defer r.receiving.Unlock()

	w, err := r.admit(h)
	if err == nil {
		err = r.Send(w)
	}
	if err != nil {
		return err
	}
	r.ack = ack{head: w.base, astray: w.astray}
	r.Fed = func() { r.hearOf(nil) }
	go r.Beat(r.prompt, r.acknowledge)
	for {
		m, err := r.Receive()
		if err != nil {
			return err
		}
		switch m := m.(type) {
		case *farcopy.Pulse:
			if r.hearOf(m); m.Lag == 0 {
				r.recovered()
			}
		case *farcopy.Part:
			if err := r.take(m); err != nil {
				return err
			}
			if m.Held.Release(); m.Final {
				return r.Send(r.acknowledge())
			}
		default:
			return fmt.Errorf("%w: %T from a source", codec.ErrMalformed, m)
		}
	}
}

var errBothLead = call.Refuse(agentapi.Diverged,
	"both sites take writes to this volume. Nothing is discarded until you run godwit mirror yield at the site whose writes are to lose")

// admit starts a session, and says what the source is to send.
func (r *receiver) admit(h *farcopy.Hello) (*welcome, error) {
	if _, err := r.finishMove(); err != nil && !errors.Is(err, errBadStage) {
		return nil, err
	}
	st, err := r.change(rep.Errand{Durable: true}, func(s *step) error {
		s.abandonMove()
		return s.admit(h)
	})
	if err != nil {
		return nil, err
	}
	r.turnOver()
	base := st.junction.Theirs.Seq
	r.session, r.pass = st.session, farcopy.Resume(catchup.Level(h.History, base), h.History)
	if st.pass != nil {
		r.pass = farcopy.Resume(st.pass, h.History)
	}
	w := &welcome{pass: *r.pass, base: base, astray: !st.consistent()}
	w.own, err = ownChanges(r.reign.Log.Head(), st.covered, st.junction.Ours.Seq)
	return w, err
}

// ownChanges lists the blocks that changed after since. If they are in too many
// runs, it lists the gaps between the closest ones too.
func ownChanges(view blocklog.View, from blocklog.Block, since rep.Seq) (own []blocklog.Extent, err error) {
	var gap blocklog.Block
	add := func(to []blocklog.Extent, e blocklog.Extent) []blocklog.Extent {
		if n := len(to) - 1; n >= 0 && e.Block <= to[n].Block+to[n].Count+gap {
			to[n].Count = e.Block + e.Count - to[n].Block
			return to
		}
		return append(to, e)
	}
	for from < rep.VolumeBlocks {
		var changed []blocklog.Extent
		if changed, from, err = view.Changed(from, rep.VolumeBlocks, since, catchup.MaxExtents); err != nil {
			return nil, err
		}
		for _, e := range changed {
			own = add(own, e)
		}
		for len(own) > maxOwnExtents {
			gap = 2*gap + 1
			merged := own[:0]
			for _, e := range own {
				merged = add(merged, e)
			}
			own = merged
		}
	}
	return own, nil
}

// take stores a part, and the round if that was its last.
func (r *receiver) take(p *farcopy.Part) error {
	assignment, _ := r.reign.Assignment()
	if p.Size > assignment.Config.Size {
		// The next call has the gateway grow the volume, if the site's quota allows.
		return call.Refuse("Growing", "the far copy has yet to grow to the source's size")
	}
	if err := checkPart(p, r.pass); err != nil {
		return err
	}
	pass, bytes := *r.pass, farcopy.DataBytes(p.Records)
	pass.Next, pass.Head = p.Next, p.Head
	r.unsynced += bytes
	errand := rep.Errand{DataBytes: int64(bytes), Durable: pass.Done() || r.unsynced >= farcopy.SyncBytes}
	st, err := r.change(errand, func(s *step) error { return s.take(r.session, p, &pass) })
	if err == nil && st.moving {
		st, err = r.finishMove()
	}
	if err != nil {
		return err
	}
	if r.pass = &pass; errand.Durable {
		r.unsynced = 0
	}
	r.hearOf(nil)
	r.recovered()
	r.ackMu.Lock()
	defer r.ackMu.Unlock()
	if r.ack.pending += int64(bytes); !pass.Done() {
		return nil
	}
	r.pass, r.ack = farcopy.Resume(&pass, pass.History), ack{head: p.Head}
	if st.role == leading {
		r.log.Info("took over as the mirror's source")
	}
	select {
	case r.prompt <- struct{}{}:
	default:
	}
	return nil
}

// checkPart is farcopy.CheckPart for a mirror, which has nowhere to fetch a block from.
func checkPart(p *farcopy.Part, pass *catchup.Plan) error {
	if slices.ContainsFunc(p.Records, func(r blocklog.Record) bool { return r.Kind == blocklog.Unfetched }) {
		return fmt.Errorf("%w: a block is unfetched", codec.ErrMalformed)
	}
	return farcopy.CheckPart(p, pass)
}

func (r *receiver) acknowledge() farcopy.Message {
	r.mu.Lock()
	wants := time.Now().Before(r.wantsLead)
	r.mu.Unlock()
	r.ackMu.Lock()
	defer r.ackMu.Unlock()
	a := r.ack
	a.wantsLead = wants
	return &a
}

// hearOf notes that the source is there, and what it has said of the lag.
func (r *receiver) hearOf(p *farcopy.Pulse) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.fedAt = time.Now(); p != nil {
		r.heard, r.heardAt = *p, r.fedAt
	}
}
