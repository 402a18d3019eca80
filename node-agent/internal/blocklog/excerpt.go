package blocklog

import (
	"cmp"
	"slices"
	"sync"
)

// spanBytes is the most that an Excerpt reads with one call.
const spanBytes = 128 << 10

var spans = sync.Pool{New: func() any { return new([spanBytes]byte) }}

// Excerpt is a few changes as they stood at one instant. It costs the log nothing,
// where a pin costs a layer; but it holds nothing back from compaction either, so
// reading it may fail. One can be used again and again, by one goroutine at a time.
type Excerpt struct {
	plan copyPlan
	sums []uint32
}

// Take notes the blocks below to whose stamp is above since, without touching the
// disk. It reports false if they are more than one Copy of that much data would return,
// if one is unfetched, or if the map's pages are not at hand.
func (x *Excerpt) Take(v View, to Block, since Seq, maxDataBytes int) bool {
	l := v.log
	x.plan.files, x.plan.maxBlocks = &l.files, min(maxDataBytes, MaxBatchBytes)/BlockSize
	q := query{ranges: []Extent{{Count: min(to, Blocks)}}, onlyChanged: true, since: since, nodes: walkNodes}
	next, err := v.walkCached(q, &x.plan)
	return err == nil && next == Blocks && !slices.ContainsFunc(x.plan.records, func(r Record) bool { return r.Kind == Unfetched })
}

// DataBytes is the room that Read needs.
func (x *Excerpt) DataBytes() int { return len(x.plan.fetches) * BlockSize }

// Read returns, once, what Take noted, with the data in buf, valid until the next Take. It
// reports false if a block is bad or has been compacted away.
func (x *Excerpt) Read(buf []byte) ([]Record, bool) {
	x.sums = x.plan.attach(buf, x.sums[:0])
	// Recent changes lie close together in the log, whatever their addresses.
	fetches := x.plan.fetches
	slices.SortFunc(fetches, func(a, b fetch) int {
		return cmp.Or(cmp.Compare(a.entry.file, b.entry.file), cmp.Compare(a.entry.offset, b.entry.offset))
	})
	span := spans.Get().(*[spanBytes]byte)
	defer spans.Put(span)
	for len(fetches) > 0 {
		first, n := fetches[0].entry.place, 1
		for n < len(fetches) && fetches[n].entry.file == first.file && fetches[n].entry.offset-first.offset <= spanBytes-BlockSize &&
			fetches[n].entry.offset-fetches[n-1].entry.offset <= 3*BlockSize {
			n++
		}
		stored := span[:fetches[n-1].entry.offset-first.offset+BlockSize]
		if fetches[0].file == nil || x.plan.files.read(fetches[0].file, stored, int64(first.offset)) != nil {
			return nil, false
		}
		for i := range n {
			f := &fetches[i]
			if copy(f.in(buf), stored[f.entry.offset-first.offset:]); !f.matches(buf) {
				return nil, false
			}
		}
		fetches = fetches[n:]
	}
	return x.plan.records, true
}
