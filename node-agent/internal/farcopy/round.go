package farcopy

import (
	"context"
	"errors"
	"sort"
	"time"

	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/diskimage"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	"github.com/godwit-storage/godwit/node-agent/internal/pinned"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	// PartBytes and PartRecords are where a part stops taking more.
	PartBytes   = 2 << 20
	PartRecords = 8192
	// RoundEvery is the least time between two rounds, each of which costs a sync.
	RoundEvery = 100 * time.Millisecond
	// SyncPatience is the most time between two syncs of new writes. A guest that
	// flushes more often pays for no sync but its own.
	SyncPatience = RoundEvery
	// poolRecheck is how often a round looks whether its pin is in the way.
	poolRecheck = 100 * time.Millisecond
)

// Round reads one pass over a pinned state of the source.
type Round struct {
	replica.Snapshot
	Image diskimage.Image
	Pass  catchup.Plan
	// Pinned ends when the pin is dropped.
	Pinned context.Context

	reign *engine.Reign
	// own lists the blocks to send whether or not they changed here.
	own   []blocklog.Extent
	unpin context.CancelCauseFunc
}

// Cut pins the head, and returns once the whole set has synced it, so that no
// failover can take it back. It waits only as long as patience for a guest's flush
// to do the syncing. The caller closes the round.
func Cut(reign *engine.Reign, images *pinned.Opener, patience time.Duration, pass *catchup.Plan, own []blocklog.Extent) (*Round, error) {
	r := &Round{reign: reign, Pass: *pass, own: own}
	_, err := reign.Run(reign.Context, rep.Errand{Durable: true, Patience: patience}, func(store *replica.Store) (_ rep.Change, err error) {
		r.Snapshot, err = store.Fleeting()
		return rep.Change{}, err
	})
	if err != nil {
		return nil, err
	}
	r.Pass.Head, r.Image = r.At.Seq, images.Local(r.Snapshot, 0)
	r.Pinned, r.unpin = context.WithCancelCause(reign.Context)
	go r.hold()
	return r, nil
}

// Close drops the pin.
func (r *Round) Close() { r.unpin(nil) }

var errPoolFull = call.Refuse("PoolFull", "this site's pool is full, so the round gave up its pin and starts again where it was")

// hold drops the pin when the round is closed, or when the blocks that it keeps may
// be what fills the pool. The round cannot see to that: the far site may keep it waiting.
func (r *Round) hold() {
	ticker := time.NewTicker(poolRecheck)
	defer ticker.Stop()
	for r.Pinned.Err() == nil {
		select {
		case <-r.Pinned.Done():
		case <-ticker.C:
			if head, _ := r.reign.Head(); head > r.At.Seq && r.reign.Log.Pressure().Full {
				r.unpin(errPoolFull)
			}
		}
	}
	// If the reign has ended, that has dropped it.
	_ = r.reign.Inspect(func(h *host.Host) { h.Store().Drop(r.Pin) })
}

// Next reads the next part, and frees the old blocks that only it still needed.
func (r *Round) Next(ctx context.Context) (p *Part, err error) {
	defer func() {
		if r.Pinned.Err() != nil {
			p, err = nil, context.Cause(r.Pinned)
		}
	}()
	p = &Part{Head: r.At.Seq, Size: r.Size}
	for bytes := 0; !r.Pass.Done() && bytes < PartBytes && len(p.Records) < PartRecords; {
		swept, err := r.Sweep(ctx, PartBytes-bytes)
		if err != nil {
			return nil, err
		}
		p.Records, bytes = append(p.Records, swept...), bytes+DataBytes(swept)
	}
	if p.Next = r.Pass.Next; r.Pass.Done() {
		return p, nil
	}
	return p, r.reign.Log.Narrow(r.Pin, r.Pass.Next, 0)
}

// Sweep reads on along the pass, up to about maxBytes.
func (r *Round) Sweep(ctx context.Context, maxBytes int) ([]blocklog.Record, error) {
	span := r.Pass.Range()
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
		err = Mend(ctx, r.reign, &bad[0])
	}
	if err == nil {
		swept, err = r.fetch(ctx, swept, maxBytes)
	}
	if r.Pass.Next = swept.Next; r.Pass.Next >= rep.VolumeBlocks {
		r.Pass.Next = blocklog.Blocks
	}
	return swept.Records, err
}

// fetch replaces the unfetched blocks of a part by the source's, and ends the part early if they are many.
func (r *Round) fetch(ctx context.Context, swept rep.Part, maxBytes int) (rep.Part, error) {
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
			data, err := r.Image.NextData(ctx, int64(at)*blockSize)
			if err != nil {
				return swept, errors.Join(ErrSource, err)
			}
			if hole := min(blocklog.Block(data/blockSize), end); hole > at || data >= r.Size {
				if data >= r.Size {
					hole = end
				}
				records, at = append(records, blocklog.Record{Kind: blocklog.Zero, Block: at, Count: hole - at}), hole
				continue
			}
			buffer := make([]byte, min(end-at, PartBytes/blockSize)*blockSize)
			if err := r.Image.Read(ctx, int64(at)*blockSize, buffer); err != nil {
				return swept, errors.Join(ErrSource, err)
			}
			records, maxBytes = replica.AppendThin(records, at, buffer), maxBytes-len(buffer)
			at += blocklog.Block(len(buffer) / blockSize)
		}
	}
	return rep.Part{Next: swept.Next, Records: records}, nil
}

// ErrSource means that an unfetched block cannot be read.
var ErrSource = call.Refuse("SourceUnavailable", "blocks that the volume has yet to fetch from its own source cannot be read")
