package mirror

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"time"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/site"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// noteEvery is how often the source stores how far a plain NBD target has got.
const noteEvery = 2 * time.Second

// looseSender mirrors to a plain NBD target. It catches up by the same rounds as to
// a cluster, during which the target is of no use. It then writes the changes in
// their order, with a flush wherever the guest had one, so that the target is
// always what a power cut at the source could have left.
type looseSender struct {
	*end
	target *target
	name   []byte
	lag    *lag
	tap    tap

	history rep.History
	session uint64
	// pass is what the target has flushed. Below covered, nothing is left of what it held before.
	pass    *catchup.Plan
	covered blocklog.Block
	notedAt time.Time
}

func (e *end) sendLoosely(ctx context.Context, conn net.Conn, address site.NBDTarget, settings agentapi.MirrorSettings, lag *lag) error {
	t, err := openTarget(ctx, conn, address.Export, settings.BytesPerSecond)
	if err != nil {
		return err
	}
	defer t.Close()
	t.lease.Reign = e.reign
	defer context.AfterFunc(ctx, func() { t.Close() })()
	s := &looseSender{end: e, target: t, name: fmt.Appendf(nil, "%q %q", address.Address, address.Export), lag: lag}
	if err := s.begin(); err != nil {
		return err
	}
	defer func() { _ = e.reign.Inspect(func(h *host.Host) { h.Tap(nil) }) }()
	for {
		if err := s.catchUp(ctx); err != nil {
			return err
		}
		if err := s.stream(ctx); err != nil {
			return err
		}
	}
}

// begin picks up where the target was left, if this log has passed through that.
func (s *looseSender) begin() error {
	st, err := s.standing()
	if err != nil {
		return err
	}
	if st.role != leading {
		return call.Refuse(agentapi.Switching, "the volume is handing over to another site: finish that, or run godwit mirror promote --force")
	}
	var head rep.Seq
	err = s.reign.Inspect(func(h *host.Host) {
		s.history, head = h.Store().State().History, h.Store().State().Head.Seq
		h.Tap(s.tap.add)
	})
	if err != nil {
		return err
	}
	s.session, s.pass = st.session, catchup.Level(s.history, 0)
	if st.pass != nil && bytes.Equal(st.target, s.name) && s.history.Holds(farcopy.PassMark(st.pass), head) {
		s.pass, s.covered = st.pass, st.covered
	}
	return nil
}

// note stores how far the target has got. An older note only means more to send.
func (s *looseSender) note(errand rep.Errand) error {
	s.notedAt = time.Now()
	_, err := s.change(errand, func(step *step) error {
		if step.session != s.session || step.role != leading {
			return farcopy.ErrSuperseded
		}
		step.pass, step.covered, step.target = new(*s.pass), s.covered, s.name
		return nil
	})
	return err
}

func (s *looseSender) catchUp(ctx context.Context) error {
	var unknown []blocklog.Extent
	// That includes whatever the volume has grown into.
	if s.covered < rep.VolumeBlocks {
		unknown = []blocklog.Extent{{Block: s.covered, Count: rep.VolumeBlocks - s.covered}}
	}
	pass := farcopy.Resume(s.pass, s.history)
	r, err := farcopy.Cut(s.reign, s.Images, farcopy.SyncPatience, pass, unknown)
	if err != nil {
		return err
	}
	defer r.Close()
	if err := s.target.fit(r.Size); err != nil {
		return err
	}
	base, pending := pass.Range().Since, int64(0)
	if !s.pass.Done() {
		base = 0
	}
	s.recovered()
	for !r.Pass.Done() {
		p, err := r.Next(ctx)
		if err != nil {
			return err
		}
		if len(p.Records) > 0 && int64(p.Records[0].Block)*blockSize < r.Size {
			s.lag.reached(base, pending, false)
		}
		if err := s.target.write(ctx, p.Records); err != nil {
			return err
		}
		if pending += int64(farcopy.DataBytes(p.Records)); r.Pass.Done() || time.Since(s.notedAt) >= noteEvery {
			if err := s.target.flush(); err != nil {
				return err
			}
			s.pass, s.covered = new(r.Pass), max(s.covered, min(r.Pass.Next, blocklog.Block(r.Size/blockSize)))
			if err := s.note(rep.Errand{}); err != nil {
				return err
			}
		}
	}
	s.lag.reached(r.At.Seq, 0, true)
	return nil
}

// stream writes the changes that follow the pass. It returns nil once they come faster than the target takes them.
func (s *looseSender) stream(ctx context.Context) error {
	for unnoted := false; ; {
		began := time.Now()
		synced, err := s.reign.Run(ctx, rep.Errand{Durable: true}, nil)
		if err != nil {
			return err
		}
		for s.pass.Head < synced.At.Seq {
			wrote, ok, err := s.writeGroup(ctx, synced.At.Seq)
			if err != nil || !ok {
				return err
			}
			unnoted = unnoted || wrote
		}
		// The note is itself a change, which must not call for another.
		if unnoted && time.Since(s.notedAt) >= noteEvery {
			if err, unnoted = s.note(rep.Errand{}), false; err != nil {
				return err
			}
		}
		if err := s.rest(ctx, began); err != nil {
			return err
		}
	}
}

// writeGroup writes and flushes the changes up to the guest's next flush, unless that takes a catch-up.
func (s *looseSender) writeGroup(ctx context.Context, upTo rep.Seq) (wrote, ok bool, err error) {
	group, ok := s.tap.take(s.pass.Head, upTo)
	if !ok || len(group) == 0 {
		return false, false, nil
	}
	var records []blocklog.Record
	for _, change := range group {
		records = append(records, change.records...)
	}
	last := group[len(group)-1]
	if last.size > s.target.size {
		return false, false, nil
	}
	if len(records) > 0 {
		if err := s.target.write(ctx, records); err != nil {
			return false, false, err
		}
		if err := s.target.flush(); err != nil {
			return false, false, err
		}
	}
	s.pass = catchup.Level(s.pass.History, last.seq)
	s.lag.reached(last.seq, 0, true)
	return len(records) > 0, true, nil
}

// rest waits for a change. An idle target is flushed now and then, to notice that it has gone.
func (s *looseSender) rest(ctx context.Context, began time.Time) error {
	head, moved := s.reign.Head()
	if head <= s.pass.Head {
		select {
		case <-ctx.Done():
		case <-moved:
		case <-time.After(noteEvery):
			return s.target.flush()
		}
	}
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(time.Until(began.Add(farcopy.RoundEvery))):
		return nil
	}
}
