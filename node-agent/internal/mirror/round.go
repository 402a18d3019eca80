package mirror

import (
	"context"
	"errors"
	"sort"
	"time"

	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/diskimage"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	blockSize = blocklog.BlockSize
	// partBytes and partRecords are where a part stops taking more.
	partBytes   = 2 << 20
	partRecords = 8192
	// syncPatience is the most time between two syncs of new writes. A guest that
	// flushes more often pays for no sync but its own.
	syncPatience = roundEvery
	// poolRecheck is how often a round looks whether its pin is in the way.
	poolRecheck = 100 * time.Millisecond
)

// round reads one pass over a pinned state of the source.
type round struct {
	*end
	replica.Snapshot
	image diskimage.Image
	pass  catchup.Plan
	// own lists the blocks to send whether or not they changed here.
	own []blocklog.Extent
	// pinned ends when the pin is dropped.
	pinned context.Context
	unpin  context.CancelCauseFunc
}

// glance returns a whole round as one part, or nil if it takes a pin. That spares the
// guest of a mirror that keeps up a new layer of the map ten times a second.
func (e *end) glance(excerpt *blocklog.Excerpt, pass *catchup.Plan) (*part, error) {
	span := pass.Range()
	if span.From > 0 || span.To < blocklog.Blocks {
		return nil, nil
	}
	p := &part{next: blocklog.Blocks}
	_, err := e.reign.Run(e.reign.Context, rep.Errand{Durable: true, Patience: syncPatience}, func(store *replica.Store) (rep.Change, error) {
		if !excerpt.Take(store.Log().Head(), rep.VolumeBlocks, span.Since, partBytes) {
			return rep.Change{}, replica.ErrRefused
		}
		p.head, p.size = store.State().Head.Seq, store.State().Size
		return rep.Change{}, nil
	})
	if errors.Is(err, replica.ErrRefused) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var ok bool
	p.held = buffer.Get(excerpt.DataBytes())
	if p.records, ok = excerpt.Read(p.held.B); !ok {
		return nil, nil
	}
	return p, nil
}

// cut pins the head, and returns once the whole set has synced it, so that no
// failover can take it back. The caller closes the round.
func (e *end) cut(pass *catchup.Plan, own []blocklog.Extent) (*round, error) {
	return e.cutWithin(syncPatience, pass, own)
}

// cutWithin is cut, and waits only that long for a guest's flush to do the syncing.
func (e *end) cutWithin(patience time.Duration, pass *catchup.Plan, own []blocklog.Extent) (*round, error) {
	r := &round{end: e, pass: *pass, own: own}
	_, err := e.reign.Run(e.reign.Context, rep.Errand{Durable: true, Patience: patience}, func(store *replica.Store) (_ rep.Change, err error) {
		r.Snapshot, err = store.Fleeting()
		return rep.Change{}, err
	})
	if err != nil {
		return nil, err
	}
	r.pass.Head, r.image = r.At.Seq, e.Images.Local(r.Snapshot, 0)
	r.pinned, r.unpin = context.WithCancelCause(e.reign.Context)
	go r.hold()
	return r, nil
}

func (r *round) close() { r.unpin(nil) }

var errPoolFull = call.Refuse("PoolFull", "this site's pool is full, so the round gave up its pin and starts again where it was")

// hold drops the pin when the round is closed, or when the blocks that it keeps may
// be what fills the pool. The round cannot see to that: the far site may keep it waiting.
func (r *round) hold() {
	ticker := time.NewTicker(poolRecheck)
	defer ticker.Stop()
	for r.pinned.Err() == nil {
		select {
		case <-r.pinned.Done():
		case <-ticker.C:
			if head, _ := r.reign.Head(); head > r.At.Seq && r.reign.Log.Pressure().Full {
				r.unpin(errPoolFull)
			}
		}
	}
	// If the reign has ended, that has dropped it.
	_ = r.reign.Inspect(func(h *host.Host) { h.Store().Drop(r.Pin) })
}

// next reads the next part, and frees the old blocks that only it still needed.
func (r *round) next(ctx context.Context) (p *part, err error) {
	defer func() {
		if r.pinned.Err() != nil {
			p, err = nil, context.Cause(r.pinned)
		}
	}()
	p = &part{head: r.At.Seq, size: r.Size}
	for bytes := 0; !r.pass.Done() && bytes < partBytes && len(p.records) < partRecords; {
		swept, err := r.sweep(ctx, partBytes-bytes)
		if err != nil {
			return nil, err
		}
		p.records, bytes = append(p.records, swept...), bytes+dataBytes(swept)
	}
	if p.next = r.pass.Next; r.pass.Done() {
		return p, nil
	}
	return p, r.reign.Log.Narrow(r.Pin, r.pass.Next, 0)
}

func (r *round) sweep(ctx context.Context, maxBytes int) ([]blocklog.Record, error) {
	span := r.pass.Range()
	span.To = min(span.To, rep.VolumeBlocks)
	r.own = r.own[sort.Search(len(r.own), func(i int) bool { return r.own[i].Block+r.own[i].Count > span.From }):]
	for _, e := range r.own {
		if e.Block >= span.To || len(span.Also) == catchup.MaxExtents {
			span.To = min(span.To, e.Block)
			break
		}
		from := max(e.Block, span.From)
		span.Also = append(span.Also, blocklog.Extent{Block: from, Count: e.Block + e.Count - from})
	}
	swept, bad, err := catchup.Sweep(r.View, span, maxBytes)
	if len(bad) > 0 {
		// An errand that fails on a block has the primary repair it, for the next round.
		_, err = r.reign.Run(ctx, rep.Errand{}, func(*replica.Store) (rep.Change, error) { return rep.Change{}, &bad[0] })
		err = call.Refuse("BadBlock", "%v; it is repaired if another copy has it, and otherwise must be overwritten", err)
	}
	if err == nil {
		swept, err = r.fetch(ctx, swept, maxBytes)
	}
	if r.pass.Next = swept.Next; r.pass.Next >= rep.VolumeBlocks {
		r.pass.Next = blocklog.Blocks
	}
	return swept.Records, err
}

// fetch replaces the unfetched blocks of a part by the source's, and ends the part early if they are many.
func (r *round) fetch(ctx context.Context, swept rep.Part, maxBytes int) (rep.Part, error) {
	var records []blocklog.Record
	for _, record := range swept.Records {
		if record.Kind != blocklog.Unfetched {
			records = append(records, record)
			continue
		}
		for at, end := record.Block, record.Block+record.Count; at < end; {
			if maxBytes <= 0 {
				return rep.Part{Next: at, Records: records}, nil
			}
			data, err := r.image.NextData(ctx, int64(at)*blockSize)
			if err != nil {
				return swept, errors.Join(errSource, err)
			}
			if hole := min(blocklog.Block(data/blockSize), end); hole > at || data >= r.Size {
				if data >= r.Size {
					hole = end
				}
				records, at = append(records, blocklog.Record{Kind: blocklog.Zero, Block: at, Count: hole - at}), hole
				continue
			}
			buffer := make([]byte, min(end-at, partBytes/blockSize)*blockSize)
			if err := r.image.Read(ctx, int64(at)*blockSize, buffer); err != nil {
				return swept, errors.Join(errSource, err)
			}
			records, maxBytes = replica.AppendThin(records, at, buffer), maxBytes-len(buffer)
			at += blocklog.Block(len(buffer) / blockSize)
		}
	}
	return rep.Part{Next: swept.Next, Records: records}, nil
}

var errSource = call.Refuse("SourceUnavailable", "blocks that the volume has yet to fetch from its own source cannot be read")

func dataBytes(records []blocklog.Record) (n int) {
	for i := range records {
		n += len(records[i].Data)
	}
	return n
}
