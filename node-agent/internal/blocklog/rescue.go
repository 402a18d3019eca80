package blocklog

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
)

const (
	// rescueBlocks is how many blocks Rescue reads at a time.
	rescueBlocks = 256
	// rescuePages bounds the pages that it keeps.
	rescuePages = 4096
)

// Piece is a run of blocks that Rescue has settled.
type Piece struct {
	Extent
	// Sure means that these are the blocks' contents as of the last batch. Otherwise
	// they are the newest that were found, and a missing batch may have overwritten or
	// discarded them; a Zero piece may then be one of which no record was found.
	Sure bool
	// Lost means that no record of a Data block passes its checksum.
	Lost  bool
	Stamp Seq
	Sums  []uint32
	// Data has passed its checksums. It and Sums are valid during the visit.
	Data []byte
}

// Rescue gives the visitor every block of the ranges, which ascend, once and in no
// order. Unless read is set it trusts the data to be there, and gives none.
//
// It goes by the map where that is sound. Only for what is not does it scan every
// frame of the log, and keep in memory the records that concern it.
func (r *Remains) Rescue(ctx context.Context, ranges []Extent, read bool, visit func(Piece) error) error {
	x := &rescue{Remains: r, ctx: ctx, reading: read, visit: visit, pages: map[place]*node{}, bad: map[Block]badBlock{}}
	if r.base == nil {
		x.unmapped = ranges
	} else {
		divide(ranges, r.tail.latest(), x.take, func(from, to Block) { x.fromLayers(len(r.tail.layers), from, to) })
	}
	if len(x.unmapped) > 0 {
		x.fromRecords()
	}
	if x.flush(); len(x.bad) > 0 {
		x.fromTwins()
	}
	for _, b := range slices.Sorted(maps.Keys(x.bad)) {
		bad := x.bad[b]
		x.emit(Piece{Extent: Extent{b, 1, Data}, Sure: bad.sure, Lost: true, Stamp: bad.stamp, Sums: []uint32{bad.sum}})
	}
	return x.err
}

// rescue is one call of Rescue. After its first error it does nothing more.
type rescue struct {
	*Remains
	ctx     context.Context
	reading bool
	visit   func(Piece) error
	err     error

	pages    map[place]*node
	unmapped []Extent
	bad      map[Block]badBlock

	// fetches wait to be read together, and are all sure or all not.
	fetches []fetch
	sure    bool
	data    []byte
	sums    []uint32
}

type badBlock struct {
	stamp Seq
	sum   uint32
	sure  bool
}

func (x *rescue) fail(err error) {
	if x.err == nil {
		x.err = err
	}
}

func (x *rescue) emit(p Piece) {
	if x.fail(context.Cause(x.ctx)); x.err == nil {
		x.err = x.visit(p)
	}
}

// fromLayers settles blocks by the lowest n layers of the checkpoint.
func (x *rescue) fromLayers(n int, from, to Block) {
	if n == 0 {
		x.take(run{Extent: Extent{from, to - from, Zero}, sure: x.tail.missed == 0})
	} else {
		x.descend(n-1, x.tail.layers[n-1].root, rootLevel, from, to)
	}
}

// descend settles blocks that an entry covers, with that many layers below it.
func (x *rescue) descend(below int, e entry, level int, from, to Block) {
	switch {
	case x.err != nil:
		return
	case e.kind == absent:
		x.fromLayers(below, from, to)
		return
	case e.kind != branch:
		x.take(run{Extent{from, to - from, e.kind}, e.stamp, e.place, []uint32{e.sum}, x.tail.missed == 0})
		return
	}
	n := x.page(e, level)
	if n == nil {
		x.unmapped = append(x.unmapped, Extent{Block: from, Count: to - from})
		return
	}
	for step := width(level - 1); from < to; {
		next := min(to, from&^(step-1)+step)
		x.descend(below, n.entries[slot(from, level-1)], level-1, from, next)
		from = next
	}
}

// page returns nil for one that is damaged.
func (x *rescue) page(e entry, level int) *node {
	if n, ok := x.pages[e.place]; ok {
		return n
	}
	var n *node
	f, err := x.files.get(e.file)
	if err == nil {
		n, err = x.files.readPage(f, e, level)
	}
	if errors.Is(err, ErrCorrupt) {
		x.found("pages of %s are damaged: that part of the map is rebuilt from the records", fileName(mapFile, e.file))
	} else {
		x.fail(err)
	}
	if len(x.pages) == rescuePages {
		clear(x.pages)
	}
	x.pages[e.place] = n
	return n
}

// fromRecords settles the unmapped blocks by replaying every segment. That is sure
// for a block that was changed after the last missing batch. For any other, the
// highest stamp wins among that replay, the packs and the repairs, which have no order.
func (x *rescue) fromRecords() {
	t := newTimeline(nil, x.unmapped)
	var loose []run
	gather := func(kind Kind, b *Batch, f frame) {
		eachRun(b, f, func(_ *Record, r run) {
			if r.Kind == kind && overlaps(x.unmapped, r.Extent) {
				r.Kind = Data
				loose = append(loose, r)
			}
		})
	}
	x.fail(x.frames(x.ctx, segmentFile, nil, func(b *Batch, f frame) error {
		if t.index < f.index && f.index <= x.lastFound {
			t.apply(b, f)
			gather(repair, b, f)
		}
		return nil
	}))
	t.missThrough(x.tail.index)
	for _, pin := range x.backTo {
		t.revert(pin)
	}
	runs := t.latest()
	if t.missed > 0 {
		x.fail(x.frames(x.ctx, packFile, nil, func(b *Batch, f frame) error {
			gather(Data, b, f)
			return nil
		}))
		sure := slices.DeleteFunc(slices.Clone(runs), func(r run) bool { return !r.sure })
		loose = append(loose, runs...)
		slices.SortStableFunc(loose, func(a, b run) int { return cmp.Compare(a.stamp, b.stamp) })
		runs = flatten(append(loose, sure...))
	}
	divide(x.unmapped, runs, x.take, func(from, to Block) {
		x.take(run{Extent: Extent{from, to - from, Zero}, sure: t.missed == 0})
	})
}

// fromTwins looks for other records of the bad blocks, as compaction and repairs leave.
func (x *rescue) fromTwins() {
	for _, kind := range []fileKind{segmentFile, packFile} {
		x.fail(x.frames(x.ctx, kind, nil, func(b *Batch, f frame) error {
			var twins []run
			eachRun(b, f, func(_ *Record, r run) {
				for i := range r.sums {
					block := r.Block + Block(i)
					if bad, ok := x.bad[block]; !ok || bad.stamp != r.stamp {
						continue
					}
					if kind == segmentFile {
						// Writes of one batch share a stamp, and only the last of a block is its version.
						twins = slices.DeleteFunc(twins, func(earlier run) bool { return earlier.Block == block })
					}
					twins = append(twins, r.part(block, block+1))
				}
			})
			for _, twin := range twins {
				if bad, ok := x.bad[twin.Block]; ok && bad.sum == twin.sums[0] {
					twin.Kind, twin.sure = Data, bad.sure
					delete(x.bad, twin.Block)
					x.take(twin)
					x.flush()
				}
			}
			return x.err
		}))
	}
}

// take settles a run, or queues its data to be read.
func (x *rescue) take(r run) {
	if r.Kind != Data || !x.reading {
		x.emit(Piece{Extent: r.Extent, Sure: r.sure, Stamp: r.stamp})
		return
	}
	for i, sum := range r.sums {
		if len(x.fetches) == rescueBlocks || x.sure != r.sure {
			x.flush()
		}
		e := entry{kind: Data, stamp: r.stamp, place: place{r.at.file, r.at.offset + uint32(i)*BlockSize}, sum: sum}
		x.fetches = append(x.fetches, fetch{block: r.Block + Block(i), entry: e, file: x.files.byNumber[e.file], at: len(x.fetches) * BlockSize})
		x.sure = r.sure
	}
}

func (x *rescue) flush() {
	fetches := x.fetches
	if x.fetches = x.fetches[:0]; x.err != nil || len(fetches) == 0 {
		return
	}
	x.data = slices.Grow(x.data[:0], rescueBlocks*BlockSize)[:rescueBlocks*BlockSize]
	x.fail(x.files.fetchAll(fetches, x.data))
	for x.err == nil && len(fetches) > 0 {
		first := fetches[0]
		if first.verdict != sound {
			x.found("blocks in %s are damaged", fileName(first.file.kind, first.file.number))
			x.bad[first.block], fetches = badBlock{first.entry.stamp, first.entry.sum, x.sure}, fetches[1:]
			continue
		}
		x.sums = x.sums[:0]
		for _, f := range fetches {
			if f.verdict != sound || f.block != first.block+Block(len(x.sums)) || f.entry.stamp != first.entry.stamp {
				break
			}
			x.sums = append(x.sums, f.entry.sum)
		}
		n := len(x.sums)
		x.emit(Piece{Extent: Extent{first.block, Block(n), Data}, Sure: x.sure, Stamp: first.entry.stamp, Sums: x.sums, Data: x.data[first.at:][:n*BlockSize]})
		fetches = fetches[n:]
	}
}
