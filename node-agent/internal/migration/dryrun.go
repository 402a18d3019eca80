package migration

import (
	"context"
	"net"

	"golang.org/x/sync/errgroup"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/dedup"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
)

// count is the source's end of a dry run.
func (m *emigrant) count(c *channel, h *farcopy.Hello) error {
	r, err := farcopy.Cut(m.reign, m.Images, farcopy.SyncPatience, farcopy.Resume(catchup.Level(h.History, 0), h.History), nil)
	if err != nil {
		return err
	}
	defer r.Close()
	m.state.update(func() { m.pace = &pace{first: true} })
	group, ctx := errgroup.WithContext(c.Context)
	var answers inbox
	group.Go(func() error {
		err := m.firstPass(ctx, c, &answers, r)
		if err != nil {
			c.Close()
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
	c := newChannel(ctx, conn, 0)
	c.Refuse(s.estimate(c, in), cancel)
}

func (s *Service) estimate(c *channel, in agentapi.MigrationStream) error {
	if _, err := farcopy.Expect[*farcopy.Hello](c.Channel); err != nil {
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
	ctx, stop := context.WithCancelCause(c.Context)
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
		return &receipt{partial: first.head, next: farcopy.EndOf(n.Logical), tally: tally{zero: n.Zero, deduplicated: n.Deduplicated, sent: n.Sent}, lacking: n.Wire}
	}
	counts, err := dedup.Estimate(ctx, duplex{stream, tunnelWriter{channel: c}}, first.size, s.library(in), func(n dedup.Counts) {
		_ = c.Send(receiptOf(n)) // the stream finds out
	})
	if err != nil {
		return err
	}
	stream.Close()
	last := receiptOf(counts)
	last.head = first.head
	if err := c.Send(last); err != nil {
		return err
	}
	<-ctx.Done() // closing first could lose the receipt
	return nil
}
