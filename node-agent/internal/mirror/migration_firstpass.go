package mirror

import (
	"context"
	"io"
	"net"

	"golang.org/x/sync/errgroup"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/dedup"
)

// The part of a round of which the far copy has nothing yet goes through package
// dedup. Bases only fall along a pass, so that part is its last.

// duplex is the first pass's stream.
type duplex struct {
	io.Reader
	io.Writer
}

// firstPass sends the rest of a round, and returns once the far end has it.
func firstPass(ctx context.Context, c *channel, from *inbox, r *round) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(r.pinned, func() { cancel(context.Cause(r.pinned)) })()
	stream := from.open(ctx)
	defer stream.Close()
	if err := c.send(&survey{r.At.Seq, r.Size}); err != nil {
		return err
	}
	err := dedup.Send(ctx, duplex{stream, tunnelWriter{channel: c}}, r.image, r.pass.Next, func(next blocklog.Block) {
		_ = r.reign.Log.Narrow(r.Pin, next, 0) // it only frees room early
	})
	if err != nil && r.pinned.Err() != nil {
		return context.Cause(r.pinned)
	}
	r.pass.Next = blocklog.Blocks
	return r.mend(ctx, err)
}

func (s *Service) library(in agentapi.MigrationStream) dedup.Library {
	if s.Library == nil {
		return nil
	}
	return s.Library(in.Site, in.Namespace)
}

// firstPass stores the rest of a round. When the stream fails, it still stores what has arrived.
func (r *recipient) firstPass(s *survey, stream io.Reader) error {
	from, end := r.pass.Next, endOf(s.size)
	if r.pass.Range().Since != 0 || from >= end {
		return unexpected(s)
	}
	// The pass has no records for zeros, and a source that started over may have left blocks here.
	wipe := []blocklog.Record{{Kind: blocklog.Zero, Block: from, Count: end - from}}
	return dedup.Receive(r.reign.Context, duplex{stream, tunnelWriter{channel: r.channel}}, dedup.Target{
		Size: s.size, From: from, Stored: r.reign.Log.Head(), Library: r.library(r.stream),
		Store: func(b dedup.Batch) error {
			p := &part{head: s.head, size: s.size, next: b.Next}
			if p.next >= end {
				p.next = blocklog.Blocks
			}
			if err := checkPlaces(p, r.pass); err != nil {
				return err
			}
			p.records, wipe = append(wipe, b.Records...), nil
			return r.store(p, tally{zero: b.Zero, deduplicated: b.Deduplicated, sent: b.Sent})
		},
	})
}

// count is the source's end of a dry run.
func (m *emigrant) count(c *channel, h *hello) error {
	r, err := m.cut(resume(catchup.Level(h.history, 0), h.history), nil)
	if err != nil {
		return err
	}
	defer r.close()
	m.state.update(func() { m.pace = &pace{first: true} })
	group, ctx := errgroup.WithContext(c.ctx)
	var answers inbox
	group.Go(func() error {
		err := firstPass(ctx, c, &answers, r)
		if err != nil {
			c.conn.Close()
		}
		return err
	})
	group.Go(func() error {
		for done := false; !done; {
			message, err := c.next()
			switch message := message.(type) {
			case *tunnel:
				answers.put(message.bytes)
			case *receipt:
				m.report(agentapi.StreamCount, nil)
				done = err == nil && message.head != 0
				m.state.update(func() { m.far, m.far.stage, m.counted, m.estimated = *message, native, true, done })
			case nil:
			default:
				err = unexpected(message)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	err = group.Wait()
	m.state.look(func() {
		if m.estimated {
			err = nil
		}
	})
	return err
}

// countFor is the far end of a dry run. It stores nothing.
func (s *Service) countFor(ctx context.Context, conn net.Conn, in agentapi.MigrationStream) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	c := newChannel(ctx, conn, limiter(0))
	c.refuse(s.estimate(c, in), cancel)
}

func (s *Service) estimate(c *channel, in agentapi.MigrationStream) error {
	if _, err := expect[*hello](c); err != nil {
		return err
	}
	go c.pulses()
	m, err := c.next()
	first, ok := m.(*survey)
	if err != nil {
		return err
	} else if !ok {
		return unexpected(m)
	}
	ctx, stop := context.WithCancelCause(c.ctx)
	defer stop(nil)
	var questions inbox
	stream := questions.open(ctx)
	go func() {
		for {
			m, err := c.next()
			t, ok := m.(*tunnel)
			if err != nil || !ok {
				stop(err)
				return
			}
			questions.put(t.bytes)
		}
	}()
	receiptOf := func(n dedup.Counts) *receipt {
		return &receipt{partial: first.head, next: endOf(n.Logical), tally: tally{zero: n.Zero, deduplicated: n.Deduplicated, sent: n.Sent}, lacking: n.Wire}
	}
	counts, err := dedup.Estimate(ctx, duplex{stream, tunnelWriter{channel: c}}, first.size, s.library(in), func(n dedup.Counts) {
		_ = c.send(receiptOf(n)) // the stream finds out
	})
	if err != nil {
		return err
	}
	stream.Close()
	last := receiptOf(counts)
	last.head = first.head
	if err := c.send(last); err != nil {
		return err
	}
	<-ctx.Done() // closing first could lose the receipt
	return nil
}
