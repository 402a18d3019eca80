package migration

import (
	"context"
	"io"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/dedup"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
)

// The part of a round of which the far copy has nothing yet goes through package
// dedup. Bases only fall along a pass, so that part is its last.

// duplex is the first pass's stream.
type duplex struct {
	io.Reader
	io.Writer
}

// firstPass sends the rest of a round, and returns once the far end has it.
func (m *emigrant) firstPass(ctx context.Context, c *channel, from *inbox, r *farcopy.Round) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(r.Pinned, func() { cancel(context.Cause(r.Pinned)) })()
	stream := from.open(ctx)
	defer stream.Close()
	if err := c.Send(&survey{r.At.Seq, r.Size}); err != nil {
		return err
	}
	err := dedup.Send(ctx, duplex{stream, tunnelWriter{channel: c}}, r.Image, r.Pass.Next, func(next blocklog.Block) {
		_ = m.reign.Log.Narrow(r.Pin, next, 0) // it only frees room early
	})
	if err != nil && r.Pinned.Err() != nil {
		return context.Cause(r.Pinned)
	}
	r.Pass.Next = blocklog.Blocks
	return farcopy.Mend(ctx, m.reign, err)
}

func (s *Service) library(in agentapi.MigrationStream) dedup.Library {
	if s.Library == nil {
		return nil
	}
	return s.Library(in.Site, in.Namespace)
}

// firstPass stores the rest of a round. When the stream fails, it still stores what has arrived.
func (r *recipient) firstPass(s *survey, stream io.Reader) error {
	from, end := r.pass.Next, farcopy.EndOf(s.size)
	if r.pass.Range().Since != 0 || from >= end {
		return unexpected(s)
	}
	// The pass has no records for zeros, and a source that started over may have left blocks here.
	wipe := []blocklog.Record{{Kind: blocklog.Zero, Block: from, Count: end - from}}
	return dedup.Receive(r.reign.Context, duplex{stream, tunnelWriter{channel: r.channel}}, dedup.Target{
		Size: s.size, From: from, Stored: r.reign.Log.Head(), Library: r.library(r.stream),
		Store: func(b dedup.Batch) error {
			p := &farcopy.Part{Head: s.head, Size: s.size, Next: b.Next}
			if p.Next >= end {
				p.Next = blocklog.Blocks
			}
			if err := farcopy.CheckPart(p, r.pass); err != nil {
				return err
			}
			p.Records, wipe = append(wipe, b.Records...), nil
			return r.store(p, tally{zero: b.Zero, deduplicated: b.Deduplicated, sent: b.Sent})
		},
	})
}
