package salvage

import (
	"cmp"
	"slices"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
)

const blockSize = blocklog.BlockSize

func faultOf(p blocklog.Piece) Fault {
	switch {
	case p.Lost:
		return Lost
	case p.Kind == blocklog.Unfetched:
		return Unfetched
	case p.Sure:
		return ""
	case p.Kind == blocklog.Data:
		return Stale
	}
	return Unknown
}

// tally is the account of a volume's settled blocks.
type tally struct {
	size, done, data int64
	faults           []Range
	progress         func(done, total int64)
}

func newTally(size int64, progress func(done, total int64)) *tally {
	return &tally{size: size, progress: progress}
}

func (t *tally) whole() []blocklog.Extent {
	return []blocklog.Extent{{Count: blocklog.Block((t.size + blockSize - 1) / blockSize)}}
}

func (t *tally) add(p blocklog.Piece) {
	offset := int64(p.Block) * blockSize
	length := min(int64(p.Count)*blockSize, t.size-offset)
	if p.Kind == blocklog.Data && !p.Lost {
		t.data += length
	}
	if fault := faultOf(p); fault != "" {
		t.faults = appendRange(t.faults, Range{offset, length, fault})
	}
	const reportEvery = 4 << 20
	if t.done += length; t.progress != nil && (t.done == t.size || t.done/reportEvery != (t.done-length)/reportEvery) {
		t.progress(t.done, t.size)
	}
}

func appendRange(ranges []Range, r Range) []Range {
	if n := len(ranges); n > 0 && ranges[n-1].Fault == r.Fault && ranges[n-1].Offset+ranges[n-1].Length == r.Offset {
		ranges[n-1].Length += r.Length
		return ranges
	}
	return append(ranges, r)
}

func (t *tally) ranges() (merged []Range) {
	slices.SortFunc(t.faults, func(a, b Range) int { return cmp.Compare(a.Offset, b.Offset) })
	for _, r := range t.faults {
		merged = appendRange(merged, r)
	}
	return merged
}
