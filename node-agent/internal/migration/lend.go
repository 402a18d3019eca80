package migration

import (
	"context"
	"fmt"
	"sync"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
)

var errBadAtSource = call.Refuse(agentapi.BadBlock, "a block is damaged on every copy of the source, and must be overwritten")

// lend answers a want. A block that cannot be repaired goes out failing its checksum.
func (m *emigrant) lend(ctx context.Context, c *channel, w *want) error {
	if err := m.requireFence(); err != nil {
		return err
	}
	answer := &blocks{id: w.id}
	for extents := w.extents; len(extents) > 0; {
		var records []blocklog.Record
		var next blocklog.Block
		_, err := farcopy.ReadMending(ctx, m.reign, func() (bad []blocklog.CorruptError, err error) {
			records, bad, next, err = m.reign.Log.Head().Copy(extents, farcopy.PartBytes)
			return bad, err
		})
		if err != nil {
			return err
		}
		answer.records = append(answer.records, records...)
		for len(extents) > 0 && extents[0].Block+extents[0].Count <= next {
			extents = extents[1:]
		}
		if len(extents) > 0 && extents[0].Block < next {
			extents[0].Block, extents[0].Count = next, extents[0].Block+extents[0].Count-next
		}
	}
	return c.Send(answer)
}

// requireFence refuses to stand for the state at the switch unless the volume is at it.
func (m *emigrant) requireFence() error {
	p, err := m.passage()
	if err == nil && (p.out.fence == 0 || string(p.out.migration) != m.id) {
		return call.Refuse(agentapi.Diverged, "the far site has taken over, and this copy of the source was never fenced")
	}
	return err
}

// lender asks the source for blocks over one session. It is safe for concurrent use.
type lender struct {
	ctx     context.Context
	channel *channel

	mu      sync.Mutex
	lastID  uint64
	waiting map[uint64]chan *blocks
}

// ask sends a want, and returns the function that waits for its checked answer.
func (l *lender) ask(extents []blocklog.Extent) func() ([]blocklog.Record, error) {
	answer := make(chan *blocks, 1)
	l.mu.Lock()
	if l.waiting == nil {
		l.waiting = map[uint64]chan *blocks{}
	}
	l.lastID++
	id := l.lastID
	l.waiting[id] = answer
	l.mu.Unlock()
	err := l.channel.Send(&want{id, extents})
	return func() ([]blocklog.Record, error) {
		if err != nil {
			return nil, err
		}
		select {
		case <-l.ctx.Done():
			return nil, context.Cause(l.ctx)
		case b := <-answer:
			return b.records, checkLent(b.records, extents)
		}
	}
}

func (l *lender) deliver(b *blocks) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	answer := l.waiting[b.id]
	if answer == nil {
		return unexpected(b)
	}
	delete(l.waiting, b.id)
	answer <- b
	return nil
}

// checkLent refuses records that are not exactly the extents, or have a bad block.
func checkLent(records []blocklog.Record, extents []blocklog.Extent) error {
	var bad error
	var lent []blocklog.Extent
	for _, r := range records {
		if r.Kind == blocklog.Unfetched {
			return errBadAtSource
		}
		lent = extend(lent, r.Block, r.Count)
		if _, found := r.FirstBad(); found {
			bad = errBadAtSource
		}
	}
	ok := len(lent) == len(extents)
	for i := 0; ok && i < len(lent); i++ {
		ok = lent[i].Block == extents[i].Block && lent[i].Count == extents[i].Count
	}
	if !ok {
		return fmt.Errorf("%w: other blocks than were wanted", codec.ErrMalformed)
	}
	return bad
}

// extend adds a run to a list of extents, to the last one if it can.
func extend(extents []blocklog.Extent, first, count blocklog.Block) []blocklog.Extent {
	if n := len(extents) - 1; n >= 0 && extents[n].Block+extents[n].Count == first {
		extents[n].Count += count
		return extents
	}
	return append(extents, blocklog.Extent{Block: first, Count: count})
}
