package migration

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"hash"
	"slices"

	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// The far copy is read back from its log and compared with the fenced source, a
// stretch at a time, so that both sites read at once. The guest is writing to it
// by then, and what it has overwritten is left out at both.
const (
	proofBlocks    = 4096
	readBytes      = 256 << 10
	digestMismatch = "DigestMismatch"
)

var zeroBlock [blockSize]byte

// digest hashes the address and the contents of each block in [from, to) that is neither zero nor skipped.
func (e *end) digest(ctx context.Context, view blocklog.View, from, to blocklog.Block, skipped []blocklog.Extent) ([]byte, error) {
	h, room := sha256.New(), buffer.Get(readBytes)
	defer room.Release()
	for _, skip := range append(slices.Clip(skipped), blocklog.Extent{Block: to}) {
		if skip.Block < from {
			return nil, fmt.Errorf("%w: a skipped extent is out of place", codec.ErrMalformed)
		}
		for from < skip.Block {
			extents, _, err := view.Extents(from, skip.Block, catchup.MaxExtents)
			for i := 0; i < len(extents) && err == nil; i++ {
				if from = extents[i].Block + extents[i].Count; extents[i].Kind != blocklog.Zero {
					err = cmp.Or(ctx.Err(), hashBlocks(h, view, extents[i].Block, from, room.B))
				}
			}
			if err != nil {
				return nil, farcopy.Mend(ctx, e.reign, err)
			}
		}
		from = skip.Block + skip.Count
	}
	return h.Sum(nil), nil
}

func hashBlocks(h hash.Hash, view blocklog.View, from, to blocklog.Block, room []byte) error {
	var address [8]byte
	for from < to {
		data := room[:min(to-from, readBytes/blockSize)*blockSize]
		if _, err := view.Read(from, data); err != nil {
			return err
		}
		for ; len(data) > 0; from, data = from+1, data[blockSize:] {
			if !bytes.Equal(data[:blockSize], zeroBlock[:]) {
				binary.BigEndian.PutUint64(address[:], uint64(from))
				h.Write(address[:])
				h.Write(data[:blockSize])
			}
		}
	}
	return nil
}

func (m *emigrant) check(ctx context.Context, from blocklog.Block, p *proof) error {
	if err := m.requireFence(); err != nil {
		return err
	}
	switch sum, err := m.digest(ctx, m.reign.Log.Head(), from, p.next, p.skipped); {
	case err != nil:
		return err
	case !bytes.Equal(sum, p.sum):
		return call.Refuse(digestMismatch, "the far copy differs from the source between bytes %d and %d. The source's data is kept: clone the volume here to get at it",
			int64(from)*blockSize, int64(p.next)*blockSize)
	}
	return nil
}

// proof digests the next stretch of a pin.
func (m *immigrant) proof(ctx context.Context, r *farcopy.Round, from blocklog.Block, granted rep.Seq) (p *proof, err error) {
	p = &proof{next: from}
	for room := blocklog.Block(proofBlocks); room > 0 && p.next < rep.VolumeBlocks; {
		extents, _, err := r.Extents(p.next, rep.VolumeBlocks, catchup.MaxExtents)
		if err != nil {
			return nil, err
		}
		for i := 0; i < len(extents) && room > 0; i++ {
			if p.next += extents[i].Count; extents[i].Kind != blocklog.Zero {
				taken := min(room, extents[i].Count)
				p.next, room = extents[i].Block+taken, room-taken
			}
		}
	}
	for at := from; at < p.next; {
		if len(p.skipped)+blocklog.MaxCopyRecords > maxSkipped {
			p.next = at
			break
		}
		changed, _, err := catchup.Sweep(r.View, rep.Range{From: at, To: p.next, Since: granted}, readBytes)
		if err != nil {
			return nil, err
		}
		for _, record := range changed.Records {
			var marks []blocklog.Extent
			// Zeros may have the stamp of their neighbours, so only data can be told to be a fill.
			if mark, ok := fillMark(record.Stamp, granted); ok && record.Kind == blocklog.Data {
				if marks, _, err = unfetched(r.View, mark, mark+1, 1); err != nil {
					return nil, err
				}
			}
			if len(marks) == 0 {
				p.skipped = extend(p.skipped, record.Block, record.Count)
			}
		}
		at = changed.Next
	}
	p.sum, err = m.digest(ctx, r.View, from, p.next, p.skipped)
	return p, err
}
