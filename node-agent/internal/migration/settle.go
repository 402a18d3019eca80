package migration

import (
	"context"
	"fmt"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// settle is the source's end of a session of the settle stream.
func (m *emigrant) settle(c *channel, _ *farcopy.Hello) error {
	for at := blocklog.Block(0); ; {
		message, err := c.next()
		if err != nil {
			return err
		}
		m.report(agentapi.StreamSettle, nil)
		switch message := message.(type) {
		case *want:
			err = m.lend(c.Context, c, message)
		case *proof:
			if err = m.check(c.Context, at, message); err == nil && message.next == rep.VolumeBlocks {
				err = c.Send(new(verdict))
			}
			at = message.next
		case *verdict:
			return nil
		default:
			err = unexpected(message)
		}
		if err != nil {
			return err
		}
	}
}

// settle is the far end of a session of the settle stream. It has work once the volume is granted.
func (m *immigrant) settle(c *channel) error {
	ctx, stop := context.WithCancelCause(c.Context)
	defer stop(nil)
	l, agreed := &lender{ctx: ctx, channel: c}, make(chan struct{})
	go c.pulses()
	go func() {
		for {
			message, err := c.next()
			switch message := message.(type) {
			case *blocks:
				if err == nil {
					err = l.deliver(message)
				}
			case *verdict:
				close(agreed)
				return
			case nil:
			default:
				err = unexpected(message)
			}
			if err != nil {
				stop(err)
				return
			}
		}
	}()
	var stage landing
	err := m.state.await(ctx, func() bool {
		stage = m.receipt.stage
		return stage > receiving
	})
	if err == nil && stage == borrowing {
		err = m.pull(l)
	}
	if err == nil && stage < verified {
		err = m.prove(ctx, c, agreed)
	}
	if err != nil {
		return err
	}
	return c.Send(new(verdict))
}

// prove has the source check the digest, and then marks the volume verified.
func (m *immigrant) prove(ctx context.Context, c *channel, agreed <-chan struct{}) error {
	if err := m.awaitCopies(ctx); err != nil {
		return err
	}
	p, err := m.passage()
	if err != nil {
		return err
	}
	r, err := farcopy.Cut(m.reign, m.Images, 0, new(catchup.Plan), nil)
	if err != nil {
		return err
	}
	defer r.Close()
	for at := blocklog.Block(0); at < rep.VolumeBlocks; {
		next, err := m.proof(ctx, r, at, p.in.granted.Seq)
		if err == nil {
			err = c.Send(next)
		}
		if r.Pinned.Err() != nil {
			err = context.Cause(r.Pinned)
		}
		if err != nil {
			return err
		}
		at = next.next
	}
	r.Close()
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-agreed:
	}
	m.log.Info("the migrated volume is verified")
	return m.advance(verified)
}

// awaitCopies returns once the volume has all the copies in sync that it asks for.
func (m *immigrant) awaitCopies(ctx context.Context) error {
	for {
		assignment, reassigned := m.reign.Assignment()
		have, wanted := len(assignment.Config.Membership.InSync), assignment.Config.Copies
		var obstacle []byte
		if have < wanted {
			obstacle = fmt.Appendf(nil, "only %d of the far volume's %d copies are in sync: add a node there, or lower its spec.replicas", have, wanted)
		}
		if m.state.update(func() { m.receipt.obstacle = obstacle }); obstacle == nil {
			return nil
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-reassigned:
		}
	}
}
