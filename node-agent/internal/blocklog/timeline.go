package blocklog

import (
	"cmp"
	"container/heap"
	"slices"
	"sort"
)

// run is a record, or a part of one, with the place of its data.
type run struct {
	Extent
	stamp Seq
	at    place
	sums  []uint32
	// sure means that every later batch is known.
	sure bool
}

func (e Extent) end() Block { return e.Block + e.Count }

func (r run) part(from, to Block) run {
	if r.Kind.hasData() {
		r.at.offset += uint32(from-r.Block) * BlockSize
		r.sums = r.sums[from-r.Block : to-r.Block]
	}
	r.Block, r.Count = from, to-from
	return r
}

// eachRun visits a frame's records in order, with a run for those that have a range.
func eachRun(b *Batch, f frame, visit func(*Record, run)) {
	at := f.dataAt()
	for i := range b.Records {
		r := &b.Records[i]
		visit(r, run{Extent: Extent{r.Block, r.Count, r.Kind}, stamp: r.Stamp, at: at, sums: r.Sums})
		if r.Kind.hasData() {
			at.offset += uint32(r.Count) * BlockSize
		}
	}
}

// timeline replays frames, of which any may be missing, on the layers of a
// checkpoint or on nothing. Unlike a blockMap it reads and changes no page.
//
// A missing batch may have changed any block and moved any pin. So after a gap only
// what follows it is sure, and a revert to an older pin goes back as far as the gap.
type timeline struct {
	layers []layer
	runs   []run
	// wanted bounds the runs that are kept.
	wanted []Extent
	pins   map[PinID]instant

	index uint64 // Of the last frame, seen or missed.
	// missed counts the missing frames. The last of them is lastMissed, at lastGap.
	missed, lastMissed uint64
	lastGap            instant
}

// instant is how many layers and runs a timeline had at some point.
type instant struct{ layers, runs int }

func newTimeline(base *manifest, wanted []Extent) *timeline {
	t := &timeline{wanted: wanted, pins: map[PinID]instant{}}
	if base != nil {
		t.layers, t.index = base.layers, base.index
	}
	for i, y := range t.layers {
		if y.pinned {
			t.pins[y.pin] = instant{layers: i + 1}
		}
	}
	return t
}

func (t *timeline) now() instant { return instant{len(t.layers), len(t.runs)} }

// missThrough takes the frames up to an index for missing, if they have not come.
func (t *timeline) missThrough(index uint64) {
	if index <= t.index {
		return
	}
	t.missed += index - t.index
	t.index, t.lastMissed, t.lastGap = index, index, t.now()
	for pin := range t.pins {
		t.pins[pin] = t.lastGap
	}
}

// apply takes a frame that is later than all before it.
func (t *timeline) apply(b *Batch, f frame) {
	t.missThrough(f.index - 1)
	t.index = f.index
	eachRun(b, f, func(record *Record, r run) {
		switch r.Kind {
		case Pin:
			t.pins[record.Pin] = t.now()
		case Unpin:
			delete(t.pins, record.Pin)
		case Revert:
			t.revert(record.Pin)
		case repair: // It changes no contents.
		default:
			if overlaps(t.wanted, r.Extent) {
				t.runs = append(t.runs, r)
			}
		}
	})
}

func (t *timeline) revert(pin PinID) {
	to, known := t.pins[pin]
	if !known {
		to = t.lastGap
	}
	t.layers, t.runs = t.layers[:min(to.layers, len(t.layers))], t.runs[:min(to.runs, len(t.runs))]
	delete(t.pins, pin)
}

// latest returns the last run over each block, in ascending order.
func (t *timeline) latest() []run {
	for i := range t.runs {
		t.runs[i].sure = i >= t.lastGap.runs
	}
	return flatten(t.runs)
}

// flatten returns what shows of the runs if each covers those before it.
func flatten(runs []run) (flat []run) {
	waiting := make([]int, len(runs))
	for i := range waiting {
		waiting[i] = i
	}
	slices.SortFunc(waiting, func(a, b int) int { return cmp.Compare(runs[a].Block, runs[b].Block) })
	var begun highestFirst
	for at := Block(0); len(waiting) > 0 || len(begun.IntSlice) > 0; {
		if len(begun.IntSlice) == 0 {
			at = runs[waiting[0]].Block
		}
		for ; len(waiting) > 0 && runs[waiting[0]].Block <= at; waiting = waiting[1:] {
			heap.Push(&begun, waiting[0])
		}
		top := runs[begun.IntSlice[0]]
		to := top.end()
		if to <= at {
			heap.Pop(&begun)
			continue
		}
		if len(waiting) > 0 {
			to = min(to, runs[waiting[0]].Block)
		}
		flat, at = append(flat, top.part(at, to)), to
	}
	return flat
}

type highestFirst struct{ sort.IntSlice }

func (h *highestFirst) Less(i, j int) bool { return h.IntSlice[i] > h.IntSlice[j] }
func (h *highestFirst) Push(x any)         { h.IntSlice = append(h.IntSlice, x.(int)) }

func (h *highestFirst) Pop() any {
	last := h.IntSlice[h.Len()-1]
	h.IntSlice = h.IntSlice[:h.Len()-1]
	return last
}

// overlaps reports whether e has a block in ranges, which ascend.
func overlaps(ranges []Extent, e Extent) bool {
	i := sort.Search(len(ranges), func(i int) bool { return ranges[i].end() > e.Block })
	return e.Count > 0 && i < len(ranges) && ranges[i].Block < e.end()
}

// divide goes through the ranges in order, and says which parts flat covers and which are bare.
func divide(ranges []Extent, flat []run, covered func(run), bare func(from, to Block)) {
	for _, e := range ranges {
		at := e.Block
		for i := sort.Search(len(flat), func(i int) bool { return flat[i].end() > at }); i < len(flat) && flat[i].Block < e.end(); i++ {
			if at < flat[i].Block {
				bare(at, flat[i].Block)
			}
			part := flat[i].part(max(at, flat[i].Block), min(e.end(), flat[i].end()))
			covered(part)
			at = part.end()
		}
		if at < e.end() {
			bare(at, e.end())
		}
	}
}
