package mirror

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	// The background pass asks for just enough to keep the link busy: its answers may queue
	// for pullDelay, which the guest's I/O then does too.
	pullDelay     = 30 * time.Millisecond
	pullsInFlight = 8
	leastPull     = 8
	// A bad block is read this often, while its repair goes on, before it is given up.
	repairTries = 5
	repairPause = 200 * time.Millisecond
)

var errBadAtSource = call.Refuse(agentapi.BadBlock, "a block is damaged on every copy of the source, and must be overwritten")

// lend answers a want. A block that cannot be repaired goes out failing its checksum.
func (m *emigrant) lend(ctx context.Context, c *channel, w *want) error {
	if err := m.requireFence(); err != nil {
		return err
	}
	answer := &blocks{id: w.id}
	for extents, tries := w.extents, 1; len(extents) > 0; tries++ {
		records, bad, next, err := m.reign.Log.Head().Copy(extents, partBytes)
		if err != nil {
			return err
		}
		if len(bad) > 0 && tries < repairTries {
			for i := range bad {
				_ = m.mend(ctx, &bad[i]) // the next try tells
			}
			rest(ctx, repairPause)
			continue
		}
		answer.records = append(answer.records, records...)
		for len(extents) > 0 && extents[0].Block+extents[0].Count <= next {
			extents = extents[1:]
		}
		if len(extents) > 0 && extents[0].Block < next {
			extents[0].Block, extents[0].Count = next, extents[0].Block+extents[0].Count-next
		}
	}
	return c.send(answer)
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
	err := l.channel.send(&want{id, extents})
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
		for i, sum := range r.Sums {
			if blocklog.Checksum(r.Block+blocklog.Block(i), r.Data[i*blockSize:][:blockSize]) != sum {
				bad = errBadAtSource
			}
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

// borrow reads, for a client, those of the blocks that are still unfetched. It waits out a source that is unreachable, unless that is given up.
func (m *immigrant) borrow(first blocklog.Block, data []byte) error {
	for end := first + blocklog.Block(len(data)/blockSize); ; {
		var l *lender
		news := m.state.look(func() { l = m.lender })
		var answers []func() ([]blocklog.Record, error)
		for at := first; at < end; {
			missing, next, err := unfetched(m.reign.Log.Head(), at, end, wantBlocks)
			if err != nil {
				return err
			}
			if at = next; len(missing) > 0 && l == nil {
				answers = append(answers, func() ([]blocklog.Record, error) { return nil, errSource })
			} else if len(missing) > 0 {
				answers = append(answers, l.ask(missing))
			}
		}
		var failure error
		for _, answer := range answers {
			records, err := answer()
			if failure = errors.Join(failure, err); err != nil {
				continue
			}
			for _, r := range records {
				clear(data[(r.Block-first)*blockSize:][:r.Count*blockSize])
				copy(data[(r.Block-first)*blockSize:], r.Data)
			}
			// The client does not wait for this, and the background pass makes up for a failure.
			go func() { _ = m.supply(records) }()
		}
		if failure == nil || errors.Is(failure, errBadAtSource) {
			return failure
		}
		if assignment, _ := m.reign.Assignment(); assignment.SourceLost {
			return failure
		}
		select {
		case <-m.reign.Context.Done():
			return rep.ErrNotServing
		case <-news:
		case <-time.After(beatEvery):
		}
	}
}

// unfetched lists the first unfetched blocks of [from, to), up to a number, and says where it stopped.
func unfetched(view blocklog.View, from, to, limit blocklog.Block) (missing []blocklog.Extent, next blocklog.Block, err error) {
	for from < to && limit > 0 {
		extents, _, err := view.Extents(from, to, catchup.MaxExtents)
		if err != nil {
			return nil, from, err
		}
		for _, e := range extents {
			if e.Kind == blocklog.Unfetched {
				e.Count = min(e.Count, limit)
				missing, limit = extend(missing, e.Block, e.Count), limit-e.Count
			}
			if from = e.Block + e.Count; limit == 0 {
				break
			}
		}
	}
	return missing, from, nil
}

// fillMark returns the block of the stage that is unfetched if a change after the grant
// was a fill. That costs no data, and lets any later primary's digest tell a fill from a write.
func fillMark(change, granted rep.Seq) (blocklog.Block, bool) {
	return stageStart + blocklog.Block(change-granted), blocklog.Block(change-granted) < blocklog.Blocks-stageStart
}

// supply stores those of the source's blocks that are still unfetched, and no others.
func (m *immigrant) supply(records []blocklog.Record) error {
	stored, err := m.travel(rep.Errand{DataBytes: int64(dataBytes(records))}, func(l *leg) error {
		// Once the volume is whole, an unfetched block is a rollback's.
		for i := 0; i < len(records) && l.in.stage == borrowing; i++ {
			r := &records[i]
			missing, _, err := unfetched(l.Log().Head(), r.Block, r.Block+r.Count, r.Count)
			if err != nil {
				return err
			}
			for _, e := range missing {
				if r.Kind == blocklog.Zero {
					l.records = append(l.records, blocklog.Record{Kind: blocklog.Zero, Block: e.Block, Count: e.Count})
				} else {
					l.records = replica.AppendThin(l.records, e.Block, r.Data[(e.Block-r.Block)*blockSize:][:e.Count*blockSize])
				}
			}
		}
		if l.idle = len(l.records) == 0; !l.idle {
			l.in.changed += int64(dataBytes(l.records))
			if mark, ok := fillMark(l.at.Seq, l.in.granted.Seq); ok {
				l.records = append(l.records, blocklog.Record{Kind: blocklog.Unfetched, Block: mark, Count: 1})
			}
		}
		return nil
	})
	if err == nil {
		m.state.look(func() { m.receipt.changed = max(m.receipt.changed, stored.in.changed) })
	}
	return err
}

// pull fetches every unfetched block, and then marks the volume whole. No block becomes unfetched meanwhile.
func (m *immigrant) pull(l *lender) error {
	type pending struct {
		askedAt time.Time
		size    blocklog.Block
		answer  func() ([]blocklog.Record, error)
	}
	var queue []pending
	var lacking keptCount
	var bad error
	view, size, quickest := m.reign.Log.Head(), blocklog.Block(leastPull), time.Hour
	for at := blocklog.Block(0); ; queue = queue[1:] {
		for at < rep.VolumeBlocks && len(queue) < pullsInFlight {
			missing, next, err := unfetched(view, at, rep.VolumeBlocks, size)
			if err != nil {
				return err
			}
			if at = next; len(missing) > 0 {
				queue = append(queue, pending{time.Now(), size, l.ask(missing)})
			}
		}
		if len(queue) == 0 {
			break
		}
		left := lacking.get(func() int64 { return unfetchedBytes(view) })
		m.state.look(func() { m.receipt.lacking = left })
		records, err := queue[0].answer()
		took := time.Since(queue[0].askedAt)
		quickest = min(quickest, took)
		fitting := float64(queue[0].size) * float64(quickest+pullDelay) / float64(took)
		size = blocklog.Block(max(leastPull, min(math.Ceil(fitting), wantBlocks)))
		if errors.Is(err, errBadAtSource) {
			bad = err // the others are still worth having
			continue
		} else if err == nil {
			err = m.supply(records)
		}
		if err != nil {
			return err
		}
	}
	if bad != nil {
		return bad
	}
	m.state.update(func() { m.receipt.lacking = 0 })
	return m.advance(whole)
}

// unfetchedBytes counts what it can: a log that fails ends the reign too.
func unfetchedBytes(view blocklog.View) (bytes int64) {
	for at := blocklog.Block(0); at < rep.VolumeBlocks; {
		missing, next, err := unfetched(view, at, rep.VolumeBlocks, 1<<16)
		if err != nil {
			break
		}
		at, bytes = next, bytes+int64(blocksIn(missing))*blockSize
	}
	return bytes
}

// advance has the whole set sync a later stage.
func (m *immigrant) advance(stage landing) error {
	p, err := m.travel(rep.Errand{Durable: true}, func(l *leg) error {
		l.idle, l.in.stage = l.in.stage >= stage, max(l.in.stage, stage)
		if stage == verified && l.in.listed && len(l.State().Traits.Mirror) == 0 {
			l.records = []blocklog.Record{{Kind: blocklog.Zero, Block: stageStart, Count: blocklog.Blocks - stageStart}}
		}
		return nil
	})
	m.reached(p.in)
	return err
}
