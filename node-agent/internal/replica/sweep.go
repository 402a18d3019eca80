package replica

import (
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// Sweep is the primary's side of a catch-up. It reads the first part of a range
// while writes go on, and Trim then makes that part current.
func (s *Store) Sweep(r rep.Range) (rep.Part, []blocklog.CorruptError, error) {
	return catchup.Sweep(s.log.Head(), r, s.home.PartBytes)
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
			newer, next, err := s.log.Head().Changed(scanned, end, streamed, catchup.MaxExtents)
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
