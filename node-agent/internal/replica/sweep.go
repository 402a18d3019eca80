package replica

import (
	"cmp"
	"slices"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// Sweep is the primary's side of a catch-up. It reads the first part of a range
// while writes go on, and Trim then makes that part current.
func (s *Store) Sweep(r rep.Range) (rep.Part, []blocklog.CorruptError, error) {
	head := s.log.Head()
	changed, to, err := head.Changed(r.From, r.To, r.Since, maxExtents)
	if err != nil {
		return rep.Part{}, nil, err
	}
	records, bad, next, err := head.Copy(union(changed, r.Also, to), s.home.PartBytes)
	return rep.Part{Next: min(next, to), Records: records}, bad, err
}

// union merges two ascending lists of extents, up to a block.
func union(a, b []blocklog.Extent, to blocklog.Block) []blocklog.Extent {
	all := slices.Concat(a, b)
	slices.SortFunc(all, func(x, y blocklog.Extent) int { return cmp.Compare(x.Block, y.Block) })
	merged := all[:0]
	for _, e := range all {
		if e.Block >= to {
			break
		}
		end := min(e.Block+e.Count, to)
		if last := len(merged) - 1; last >= 0 && e.Block <= merged[last].Block+merged[last].Count {
			merged[last].Count = max(merged[last].Count, end-merged[last].Block)
		} else {
			merged = append(merged, blocklog.Extent{Block: e.Block, Count: end - e.Block})
		}
	}
	return merged
}

// Trim takes out of a part every block that has changed after streamed, up to
// this moment. The follower got those changes as they were made, and what the
// sweep read may be older. It runs like an inline job.
func (s *Store) Trim(part *rep.Part, streamed rep.Seq) error {
	part.Head = s.state.Head.Seq
	if part.Head == streamed {
		return nil
	}
	kept := make([]blocklog.Record, 0, len(part.Records))
	for _, r := range part.Records {
		from, end := r.Block, r.Block+r.Count
		for scanned := from; scanned < end; {
			newer, next, err := s.log.Head().Changed(scanned, end, streamed, maxExtents)
			if err != nil {
				return err
			}
			for _, e := range newer {
				kept, from = appendCut(kept, r, from, e.Block), e.Block+e.Count
			}
			scanned = next
		}
		kept = appendCut(kept, r, from, end)
	}
	part.Records = kept
	return nil
}

// appendCut appends the blocks [from, to) of a record, if there are any.
func appendCut(records []blocklog.Record, r blocklog.Record, from, to blocklog.Block) []blocklog.Record {
	if from >= to {
		return records
	}
	if r.Kind == blocklog.Data {
		r.Data = r.Data[(from-r.Block)*blockSize : (to-r.Block)*blockSize]
		r.Sums = r.Sums[from-r.Block : to-r.Block]
	}
	r.Block, r.Count = from, to-from
	return append(records, r)
}
