package farcopy

import (
	"fmt"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// DataBytes returns how much data records have.
func DataBytes(records []blocklog.Record) (n int) {
	for i := range records {
		n += len(records[i].Data)
	}
	return n
}

// CheckPart refuses a part that does not go on with the pass, or has a bad block.
func CheckPart(p *Part, pass *catchup.Plan) error {
	if p.Next <= pass.Next || p.Head < max(pass.History[0].First, pass.Range().Since) || pass.Next > 0 && p.Head != pass.Head || p.Final && p.Next != blocklog.Blocks {
		return fmt.Errorf("%w: part up to block %d at %d is out of order", codec.ErrMalformed, p.Next, p.Head)
	}
	at, size := pass.Next, EndOf(p.Size)
	for _, record := range p.Records {
		end := record.Block + record.Count
		if record.Block < at || end > min(p.Next, rep.VolumeBlocks) || record.Kind == blocklog.Data && end > size {
			return fmt.Errorf("%w: record at block %d is out of place", codec.ErrMalformed, record.Block)
		}
		if block, bad := record.FirstBad(); bad {
			return fmt.Errorf("%w: block %d arrived damaged", codec.ErrMalformed, block)
		}
		at = end
	}
	return nil
}

// Within cuts off the discards past a volume's end, where they would only take room in the map.
func Within(records []blocklog.Record, size int64) []blocklog.Record {
	end := EndOf(size)
	for i := range records {
		r := &records[i]
		if r.Block >= end {
			return records[:i]
		}
		r.Count = min(r.Count, end-r.Block)
	}
	return records
}

// EndOf returns the block after the last of a volume of that size.
func EndOf(size int64) blocklog.Block { return blocklog.Block((size + blockSize - 1) / blockSize) }
