package mirror

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"hash"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// The far copy is read back from its log and compared with the fenced source, a
// stretch at a time, so that both sites read at once. The guest is writing to it
// by then, and what it has overwritten is left out at both.
const (
	proofBytes     = 16 << 20
	digestMismatch = "DigestMismatch"
)

var zeroBlock [blockSize]byte

// digest adds the address and the contents of each block that is not zero.
func digest(h hash.Hash, records []blocklog.Record) {
	var address [8]byte
	for _, r := range records {
		for i := range len(r.Data) / blockSize {
			if block := r.Data[i*blockSize:][:blockSize]; !bytes.Equal(block, zeroBlock[:]) {
				binary.BigEndian.PutUint64(address[:], uint64(r.Block)+uint64(i))
				h.Write(address[:])
				h.Write(block)
			}
		}
	}
}

// settle is the source's end of a session of the settle stream.
func (m *emigrant) settle(c *channel, _ *hello) error {
	for at := blocklog.Block(0); ; {
		message, err := c.next()
		if err != nil {
			return err
		}
		m.report(agentapi.StreamSettle, nil)
		switch message := message.(type) {
		case *want:
			err = m.lend(c.ctx, c, message)
		case *proof:
			if err = m.check(c.ctx, at, message); err == nil && message.next == rep.VolumeBlocks {
				err = c.send(new(verdict))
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

func (m *emigrant) check(ctx context.Context, from blocklog.Block, p *proof) error {
	if err := m.requireFence(); err != nil {
		return err
	}
	var compared []blocklog.Extent
	at := from
	for _, e := range append(p.skipped, blocklog.Extent{Block: p.next}) {
		if e.Block < at {
			return unexpected(p)
		} else if e.Block > at {
			compared = append(compared, blocklog.Extent{Block: at, Count: e.Block - at})
		}
		at = e.Block + e.Count
	}
	h := sha256.New()
	switch sound, err := m.read(ctx, compared, func(records []blocklog.Record) { digest(h, records) }); {
	case err != nil:
		return err
	case !sound:
		return errBadAtSource
	case !bytes.Equal(h.Sum(nil), p.sum):
		return call.Refuse(digestMismatch, "the far copy differs from the source between bytes %d and %d. The source's data is kept: clone the volume here to get at it",
			int64(from)*blockSize, int64(p.next)*blockSize)
	}
	return nil
}

// settle is the far end of a session of the settle stream. It has work once the volume is granted.
func (m *immigrant) settle(c *channel) error {
	ctx, stop := context.WithCancelCause(c.ctx)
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
	return c.send(new(verdict))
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
	r, err := m.cutWithin(0, new(catchup.Plan), nil)
	if err != nil {
		return err
	}
	defer r.close()
	for at := blocklog.Block(0); at < rep.VolumeBlocks; {
		next, err := m.proof(ctx, r, at, p.in.granted.Seq)
		if err == nil {
			err = c.send(next)
		}
		if r.pinned.Err() != nil {
			err = context.Cause(r.pinned)
		}
		if err != nil {
			return err
		}
		at = next.next
	}
	r.close()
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

// proof digests the next stretch of a pin.
func (m *immigrant) proof(ctx context.Context, r *round, from blocklog.Block, granted rep.Seq) (*proof, error) {
	p, h := &proof{next: from}, sha256.New()
	for bytes := 0; p.next < rep.VolumeBlocks && bytes < proofBytes && len(p.skipped)+blocklog.MaxCopyRecords <= maxSkipped; {
		records, bad, next, err := r.Copy([]blocklog.Extent{{Block: p.next, Count: rep.VolumeBlocks - p.next}}, partBytes)
		if len(bad) > 0 {
			_, err = m.reign.Run(ctx, rep.Errand{}, func(*replica.Store) (rep.Change, error) { return rep.Change{}, &bad[0] })
		}
		if err != nil {
			return nil, err
		}
		p.next, bytes = min(next, rep.VolumeBlocks), bytes+dataBytes(records)
		compared := records[:0]
		m.state.look(func() {
			for _, record := range records {
				// Zeros may have the stamp of their neighbours, so only data can be told to be a fill.
				if record.Stamp <= granted || record.Kind == blocklog.Data && m.fills[record.Stamp] {
					compared = append(compared, record)
				} else {
					p.skipped = extend(p.skipped, record.Block, record.Count)
				}
			}
		})
		digest(h, compared)
	}
	p.sum = h.Sum(nil)
	return p, nil
}
