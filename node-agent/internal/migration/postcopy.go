package migration

import (
	"errors"
	"math"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	// The background pass asks for just enough to keep the link busy: its answers may queue
	// for pullDelay, which the guest's I/O then does too.
	pullDelay     = 30 * time.Millisecond
	pullsInFlight = 8
	leastPull     = 8
)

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
				answers = append(answers, func() ([]blocklog.Record, error) { return nil, farcopy.ErrSource })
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
		case <-time.After(farcopy.BeatEvery):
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
	return farcopy.StageStart + blocklog.Block(change-granted), blocklog.Block(change-granted) < blocklog.Blocks-farcopy.StageStart
}

// supply stores those of the source's blocks that are still unfetched, and no others.
func (m *immigrant) supply(records []blocklog.Record) error {
	stored, err := m.travel(rep.Errand{DataBytes: int64(farcopy.DataBytes(records))}, func(l *leg) error {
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
			l.in.changed += int64(farcopy.DataBytes(l.records))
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
			l.records = []blocklog.Record{{Kind: blocklog.Zero, Block: farcopy.StageStart, Count: blocklog.Blocks - farcopy.StageStart}}
		}
		return nil
	})
	m.reached(p.in)
	return err
}
