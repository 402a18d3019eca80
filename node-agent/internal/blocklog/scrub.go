package blocklog

import (
	"cmp"
	"errors"
	"slices"

	"github.com/godwit-storage/godwit/node-agent/internal/disk"
)

// scrubGapBytes is the most garbage between two blocks that one read spans.
const scrubGapBytes = 4 * BlockSize

// BadBlock is a stored block, of the head or a pin, that the device no longer has.
type BadBlock struct {
	Block Block
	Stamp Seq
	Sum   uint32
	// at is where Scrub found it bad.
	at place
}

// Scrubbed is what one step of a scrub found below Next.
type Scrubbed struct {
	Next             Block
	Reads, ReadBytes int64
	// Bad is in ascending order, and is for Mend.
	Bad []BadBlock
	// MendedPages were bad on the device, and were written again from memory.
	MendedPages int64
	// Unmapped has the blocks under pages that are lost. Only a new copy mends those.
	Unmapped []Extent
}

// Scrub checks a first part of [from, to) on the device, past every cache: the
// map's pages, and up to maxBlocks stored blocks of the head and of each pin. It
// runs beside every other use of the log. Renew covers the rest of the files.
func (l *Log) Scrub(from, to Block, maxBlocks int) (Scrubbed, error) {
	if err := checkRange(from, to-from); err != nil {
		return Scrubbed{}, err
	}
	s := scrubber{log: l, from: from, maxBlocks: max(maxBlocks, 1)}
	for {
		s.Next, s.Bad, s.Unmapped, s.blocks = to, nil, nil, nil
		err := s.checkMap()
		if err == nil {
			err = s.checkBlocks()
		}
		if !errors.Is(err, errGone) {
			return s.Scrubbed, l.explain(err)
		}
	}
}

type scrubber struct {
	Scrubbed
	log       *Log
	from      Block
	maxBlocks int

	blocks                []fetch
	blocksLeft, nodesLeft int
}

// checkMap keeps maintenance out, so that no entry moves between layers and no
// page leaves the disk. Appends go on, and may leave it with entries that are out of date.
func (s *scrubber) checkMap() error {
	l := s.log
	l.maintainMu.Lock()
	defer l.maintainMu.Unlock()
	if err := l.state(); err != nil {
		return err
	}
	var roots []entry
	l.mu.RLock()
	for _, y := range l.blocks.layers {
		roots = append(roots, y.root)
	}
	l.mu.RUnlock()
	mended := s.MendedPages
	for _, root := range roots {
		s.blocksLeft, s.nodesLeft = s.maxBlocks, rootLevel+max(1, s.maxBlocks/8)
		if err := s.scan(root, rootLevel, 0); err != nil {
			return err
		}
	}
	s.blocks = slices.DeleteFunc(s.blocks, func(f fetch) bool { return f.block >= s.Next })
	s.Unmapped = slices.DeleteFunc(s.Unmapped, func(e Extent) bool { return e.Block >= s.Next })
	for i := range s.Unmapped {
		s.Unmapped[i].Count = min(s.Unmapped[i].Count, s.Next-s.Unmapped[i].Block)
	}
	if s.MendedPages > mended {
		// Without room, the pages stay dirty until a later checkpoint.
		if err := l.failUnlessFull(l.checkpoint()); !outOfSpace(err) {
			return err
		}
	}
	return nil
}

// scan looks below a branch, and lowers s.Next to where its allowance ends.
func (s *scrubber) scan(e entry, level int, base Block) error {
	from, end := max(base, s.from), base+width(level)
	if e.kind != branch || from >= s.Next {
		return nil
	}
	if s.nodesLeft--; s.nodesLeft < 0 {
		s.Next = from
		return nil
	}
	entries, err := s.entriesOf(subtree{e, level}, from)
	if errors.Is(err, ErrCorrupt) {
		s.Unmapped = append(s.Unmapped, Extent{Block: from, Count: end - from})
		return nil
	}
	step := width(level - 1)
	for b := from &^ (step - 1); err == nil && b < min(s.Next, end); b += step {
		switch child := entries[slot(b, level-1)]; {
		case child.kind != Data:
			err = s.scan(child, level-1, b)
		case s.blocksLeft == 0:
			s.Next = b
		default:
			s.blocksLeft--
			s.blocks = append(s.blocks, fetch{block: b, entry: child})
		}
	}
	return err
}

func (s *scrubber) entriesOf(t subtree, b Block) ([fanout]entry, error) {
	if !t.isPage() {
		s.log.mu.RLock()
		defer s.log.mu.RUnlock()
		return t.child.entries, nil
	}
	page := make([]byte, t.pageBytes)
	err := s.read(t.place, page)
	if errors.Is(err, ErrCorrupt) || err == nil && plainSum(page) != t.sum {
		return s.rescue(t, b)
	}
	var n *node
	if err == nil {
		n, err = parsePage(page, t.level)
	}
	if err != nil {
		return [fanout]entry{}, err
	}
	return n.entries, nil
}

// rescue mends a page that is bad on the device, if a cache still has it, by making it dirty.
func (s *scrubber) rescue(t subtree, b Block) (entries [fanout]entry, err error) {
	l, m := s.log, &s.log.blocks
	l.abandon(t.file)
	l.mu.RLock()
	n, err := m.load(t.entry, t.level, loadUnlocked)
	if err == nil {
		entries = n.entries
	}
	l.mu.RUnlock()

	l.mu.Lock()
	defer l.mu.Unlock()
	owner, obstacle := m.owner(b, t)
	if owner == nil {
		return entries, cmp.Or(obstacle, errGone) // an append has replaced it
	}
	if err != nil {
		return entries, err
	}
	if _, err = m.edit(&owner.root, b, t.level-1); err == nil {
		s.MendedPages++
	}
	return entries, err
}

// owner returns the layer that has an entry, or else what kept it from looking in one.
func (m *blockMap) owner(b Block, t subtree) (_ *layer, obstacle error) {
	for _, y := range m.layers {
		e, err := m.find(y.root, b, t.level, loadLocked)
		if err == nil && e == t.entry {
			return y, nil
		}
		obstacle = cmp.Or(obstacle, err)
	}
	return nil, obstacle
}

// abandon sees to it that nothing more goes into a damaged file, which may be
// cut short or have lost its name. The caller holds maintainMu.
func (l *Log) abandon(number uint32) {
	l.appendMu.Lock()
	defer l.appendMu.Unlock()
	l.mu.Lock()
	defer l.mu.Unlock()
	if f := l.files.byNumber[number]; f != nil {
		l.sealLocked(f)
	}
}

// read returns errGone if compaction has removed the file.
func (s *scrubber) read(at place, p []byte) error {
	l := s.log
	l.mu.RLock()
	f := l.files.byNumber[at.file]
	l.mu.RUnlock()
	if f == nil {
		return errGone
	}
	s.Reads, s.ReadBytes = s.Reads+1, s.ReadBytes+int64(len(p))
	err := disk.ReadUncached(l.pool.fs, f.handle.path, p, int64(at.offset))
	if errors.Is(err, disk.ErrNotExist) {
		// A file is retired before it is removed.
		if _, cause := l.pool.handles.acquire(&f.handle); cause == nil {
			l.pool.handles.release(&f.handle)
		} else if errors.Is(cause, errGone) {
			return errGone
		}
	}
	return readFault(err)
}

func (s *scrubber) checkBlocks() error {
	slices.SortFunc(s.blocks, func(a, b fetch) int { return cmp.Compare(a.entry.seed(), b.entry.seed()) })
	span := spans.Get().(*[spanBytes]byte)
	defer spans.Put(span)
	for rest := s.blocks; len(rest) > 0; {
		first, n := rest[0].entry.place, 1
		for n < len(rest) && rest[n].entry.file == first.file && rest[n].entry.offset-first.offset <= spanBytes-BlockSize &&
			rest[n].entry.offset-rest[n-1].entry.offset <= BlockSize+scrubGapBytes {
			n++
		}
		if err := s.checkSpan(rest[:n], span[:]); err != nil {
			return err
		}
		rest = rest[n:]
	}
	slices.SortFunc(s.Bad, func(a, b BadBlock) int { return cmp.Compare(a.Block, b.Block) })
	return nil
}

func (s *scrubber) checkSpan(blocks []fetch, buf []byte) error {
	first := blocks[0].entry.place
	err := s.read(first, buf[:blocks[len(blocks)-1].entry.offset-first.offset+BlockSize])
	if err != nil && !errors.Is(err, ErrCorrupt) {
		return err
	}
	for i, f := range blocks {
		if f.at = int(f.entry.offset - first.offset); err != nil && len(blocks) > 1 {
			// One by one, to learn which of them the medium has lost.
			if err := s.checkSpan(blocks[i:i+1], buf); err != nil {
				return err
			}
		} else if err != nil || !f.matches(buf) {
			s.Bad = append(s.Bad, BadBlock{f.block, f.entry.stamp, f.entry.sum, f.entry.place})
			s.log.badReads.Add(1)
		}
	}
	return nil
}
