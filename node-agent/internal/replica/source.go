package replica

import (
	"bytes"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// Rebase makes one step towards reading as a source, by marking blocks unfetched.
// If the source is a state that this volume passed through, those are only the
// blocks changed since. The last step has the new traits.
func (s *Store) Rebase(source rep.Source, size int64, from blocklog.Block) (change rep.Change, next blocklog.Block, err error) {
	size = max(size, s.state.Size)
	_, end := blocksOf(0, size)
	var records []blocklog.Record
	if s.state.History.Holds(source.Taken, s.state.Head.Seq) {
		var changed []blocklog.Extent
		if changed, next, err = s.log.Head().Changed(from, end, source.Taken.Seq, catchup.MaxExtents); err != nil {
			return change, from, err
		}
		for _, e := range changed {
			records = append(records, blocklog.Record{Kind: blocklog.Unfetched, Block: e.Block, Count: e.Count})
		}
	} else {
		// What lies past the source's end is fetched as zeros.
		records, next = []blocklog.Record{{Kind: blocklog.Unfetched, Count: end}}, end
	}
	var traits *rep.Traits
	if next >= end {
		traits = new(s.state.Traits)
		traits.Generation, traits.Source = source.Generation, source.Where
	}
	change, err = s.Edit(records, size, traits)
	return change, next, err
}

// Supply stores the source's data for those of count blocks that are still
// unfetched, and no others. Nil data stands for zeros. It stops at next.
func (s *Store) Supply(generation uint64, first, count blocklog.Block, data []byte) (change rep.Change, next blocklog.Block, err error) {
	if generation != s.state.Traits.Generation {
		return change, first, ErrRefused
	}
	extents, _, err := s.log.Head().Extents(first, first+count, catchup.MaxExtents)
	if err != nil {
		return change, first, err
	}
	var records []blocklog.Record
	for _, e := range extents {
		switch next = e.Block + e.Count; {
		case e.Kind != blocklog.Unfetched:
		case data == nil:
			records = append(records, blocklog.Record{Kind: blocklog.Zero, Block: e.Block, Count: e.Count})
		default:
			records = AppendThin(records, e.Block, data[(e.Block-first)*blockSize:][:e.Count*blockSize])
		}
	}
	if len(records) > 0 {
		change, err = s.Edit(records, 0, nil)
	}
	return change, next, err
}

// AppendThin appends records that hold the data, in which blocks of zeros take no room.
func AppendThin(records []blocklog.Record, first blocklog.Block, data []byte) []blocklog.Record {
	isZero := func(at int) bool { return bytes.Equal(data[at:at+blockSize], zeroBlock[:]) }
	for len(data) > 0 {
		zero, n := isZero(0), blockSize
		for n < len(data) && isZero(n) == zero {
			n += blockSize
		}
		r := blocklog.Record{Kind: blocklog.Zero, Block: first, Count: blocklog.Block(n / blockSize)}
		if !zero {
			r.Kind, r.Data = blocklog.Data, data[:n]
			for i := range r.Count {
				r.Sums = append(r.Sums, blocklog.Checksum(first+i, data[i*blockSize:][:blockSize]))
			}
		}
		records, first, data = append(records, r), first+r.Count, data[n:]
	}
	return records
}
