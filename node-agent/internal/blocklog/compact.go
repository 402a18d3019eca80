package blocklog

import (
	"cmp"
	"fmt"
	"slices"
)

// sweepBlocks bounds the blocks that one step moves from one layer.
const sweepBlocks = 256

// round is one pass of compaction. It picks the files with the most garbage,
// sweeps the map in address order moving whatever still lives in them, and ends
// with a checkpoint, which removes them like any other file with nothing live.
type round struct {
	victims map[uint32]*file
	// cursor is the address below which no layer leads to a victim. Merges keep
	// that true, as they move entries between layers but not between addresses.
	cursor Block
	buf    []byte

	// sorting means that the round is for order, and need not gain any space.
	sorting  bool
	appended uint64 // When the round began.
	before   totals
}

// beginRound picks victims that gain the given bytes, or as many as there is room
// to copy. With no gain to make, it picks the scattered files.
func (l *Log) beginRound(gain int64) {
	l.appendMu.Lock()
	defer l.appendMu.Unlock()
	l.mu.Lock()
	defer l.mu.Unlock()
	r := &round{victims: map[uint32]*file{}, sorting: gain == 0, appended: l.appended, before: l.files.totals}
	files := slices.DeleteFunc(l.files.sorted(), func(f *file) bool {
		return r.sorting && !f.scattered() || !r.sorting && f.reclaimable() == 0
	})
	slices.SortStableFunc(files, func(a, b *file) int {
		return cmp.Compare(float64(a.live)/float64(a.size), float64(b.live)/float64(b.size))
	})
	granted := l.pool.space.promise(l.tenant, l.options.SegmentBytes, func(budget int64) (cost int64) {
		for _, f := range files {
			// Half as much again, for the pages that the moves make dirty.
			needed := f.live + f.live/2
			if f.live > 0 && len(r.victims) > 0 && (gain <= 0 && !r.sorting || cost+needed > budget) {
				break
			}
			l.sealLocked(f)
			l.files.addJumps(f, -f.jumps) // One try, even if some blocks stay behind.
			r.victims[f.number] = f
			gain, cost = gain-f.reclaimable(), cost+needed
		}
		return cost
	})
	if granted {
		l.upkeep.round = r
	}
}

func (r *round) sweptLocked() bool {
	if r.cursor < Blocks {
		for _, f := range r.victims {
			if f.live > 0 {
				return false
			}
		}
	}
	return true
}

// endRound removes the victims and gives back the room that the round had.
func (l *Log) endRound() error {
	err := l.checkpoint()
	l.mu.Lock()
	defer l.mu.Unlock()
	r, now := l.upkeep.round, l.files.totals
	l.upkeep.round = nil
	l.pool.space.endPromise(l.tenant)
	// Without appends, each round must shrink the log, or there would be no last one.
	if !r.sorting && cmp.Or(cmp.Compare(now.dataSize, r.before.dataSize), cmp.Compare(now.mapSize, r.before.mapSize)) >= 0 {
		l.upkeep.fruitless = setback{true, r.appended}
	}
	return err
}

// sweeper finds the next blocks and pages that live in victims.
//
// It gives up the lock to read pages, and so may see entries that are out of
// date. That only finds too much: nothing but maintenance itself adds an entry
// that leads to a victim, or removes a file.
type sweeper struct {
	m         *blockMap
	victims   map[uint32]*file
	from, to  Block
	maxBlocks int

	blocks []fetch
	pages  []victimPage

	blocksLeft, nodesLeft int
}

type victimPage struct {
	subtree
	block Block
}

func (s *sweeper) find() error {
	s.m.mu.RLock()
	defer s.m.mu.RUnlock()
	var roots []entry
	for _, y := range s.m.layers {
		roots = append(roots, y.root)
	}
	for _, root := range roots {
		s.blocksLeft, s.nodesLeft = s.maxBlocks, walkNodes/4
		if err := s.scan(root, rootLevel, 0); err != nil {
			return err
		}
	}
	s.blocks = slices.DeleteFunc(s.blocks, func(f fetch) bool { return f.block >= s.to })
	s.pages = slices.DeleteFunc(s.pages, func(p victimPage) bool { return p.block >= s.to })
	slices.SortStableFunc(s.blocks, func(a, b fetch) int { return cmp.Compare(a.block, b.block) })
	return nil
}

// scan looks below a branch, and lowers s.to to where its allowance ends.
func (s *sweeper) scan(e entry, level int, base Block) error {
	if e.kind != branch {
		return nil
	}
	from := max(base, s.from)
	if s.nodesLeft--; s.nodesLeft < 0 {
		s.to = from
		return nil
	}
	if e.isPage() && s.victims[e.file] != nil {
		s.pages = append(s.pages, victimPage{subtree{e, level}, from})
	}
	n, err := s.m.load(e, level, loadUnlocked)
	step := width(level - 1)
	for b := from &^ (step - 1); err == nil && b < min(s.to, base+width(level)); b += step {
		switch child := n.entries[slot(b, level-1)]; {
		case child.kind != Data:
			err = s.scan(child, level-1, b)
		case s.victims[child.file] == nil:
		case s.blocksLeft == 0:
			s.to = b
		default:
			s.blocksLeft--
			s.blocks = append(s.blocks, fetch{block: b, entry: child, file: s.victims[child.file]})
		}
	}
	return err
}

// sweep moves the next few blocks and pages out of the round's victims.
func (l *Log) sweep(r *round) error {
	s := sweeper{m: &l.blocks, victims: r.victims, from: r.cursor, to: Blocks}
	s.maxBlocks = int(max(1, min(sweepBlocks, l.options.SegmentBytes/BlockSize)))
	if err := s.find(); err != nil {
		return err
	}
	r.buf = slices.Grow(r.buf[:0], len(s.blocks)*BlockSize)[:len(s.blocks)*BlockSize]
	blocks, err := l.readVictims(s.blocks, r.buf)
	if err != nil {
		return err
	}
	to, err := l.writePack(blocks, r.buf)
	if err != nil {
		return err
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	for _, f := range blocks {
		if err := l.blocks.relocate(f.block, subtree{f.entry, 0}, to); err != nil {
			return l.fail(err)
		}
		to.offset += BlockSize
	}
	for _, p := range s.pages {
		if err := l.blocks.relocate(p.block, p.subtree, place{}); err != nil {
			return l.fail(err)
		}
	}
	r.cursor = s.to
	l.upkeep.compactedBytes += int64(len(blocks)) * BlockSize
	l.upkeep.unsavedBytes += int64(len(blocks)) * BlockSize
	return nil
}

// readVictims returns the blocks that can be moved. One that fails its checksum
// moves as it is, with its sum, and stays detectably bad. One that cannot be
// read stays where it is, since the fault may pass.
func (l *Log) readVictims(blocks []fetch, buf []byte) ([]fetch, error) {
	for i := range blocks {
		blocks[i].at = i * BlockSize
	}
	if err := l.files.fetchAll(blocks, buf); err != nil {
		return nil, err
	}
	for i := range blocks {
		f := &blocks[i]
		if f.verdict != sound {
			l.badReads.Add(1)
		}
		if f.verdict == mismatched {
			// Perhaps only the cached page is bad, and the medium has the last good copy.
			if err := l.files.dropCache(f.file); err != nil {
				return nil, err
			}
			if err := l.files.fetchAll(blocks[i:i+1], buf); err != nil {
				return nil, err
			}
		}
		if f.verdict == unreadable {
			l.mu.Lock()
			l.files.markStuck(f.file)
			l.mu.Unlock()
		}
	}
	return slices.DeleteFunc(blocks, func(f fetch) bool { return f.verdict == unreadable }), nil
}

// writePack stores blocks one after another, and returns where they start.
func (l *Log) writePack(blocks []fetch, buf []byte) (place, error) {
	if len(blocks) == 0 {
		return place{}, nil
	}
	b := &Batch{Records: make([]Record, len(blocks))}
	sums := make([]uint32, len(blocks))
	for i, f := range blocks {
		sums[i] = f.entry.sum
		b.Records[i] = Record{Kind: Data, Block: f.block, Count: 1, Stamp: f.entry.stamp, Data: f.in(buf), Sums: sums[i : i+1]}
	}
	var to place
	err := l.pool.space.withSomeBallast(func() error {
		if err := l.ready(&l.output.pack, packFile); err != nil {
			return err
		}
		pack := l.output.pack
		f, buffers := new(frameEncoder).encode(l.header(pack), pack.size, 0, 0, b)
		to = f.dataAt()
		return l.appendOutput(pack, buffers...)
	})
	if err != nil {
		return place{}, fmt.Errorf("compact: %w", err)
	}
	return to, nil
}

// relocate moves a block, or makes a page dirty so that the next checkpoint
// moves it, if some layer still leads to it.
func (m *blockMap) relocate(b Block, old subtree, to place) error {
	for _, y := range m.layers {
		e, err := m.find(y.root, b, old.level, loadLocked)
		if err != nil {
			return err
		}
		if e != old.entry {
			continue
		}
		if e.kind == Data {
			return m.move(&y.root, b, to)
		}
		_, err = m.edit(&y.root, b, old.level-1)
		return err
	}
	return nil
}
