package blocklog

import (
	"errors"
	"fmt"
	"sync"
)

// blockMap leads from addresses to stored blocks. It is a stack of layers (see
// layers.go), each a copy-on-write radix tree whose nodes are paged in on demand.
//
// Every stored block and every page belongs to exactly one layer or to the
// trash. Whatever drops an entry releases it, which keeps fileState.live exact.
type blockMap struct {
	mu      *sync.RWMutex // Log.mu, which guards the rest.
	files   *fileSet
	cache   *pageCache
	opening int64

	layers []*layer // Oldest first, and never empty.
	// trash holds dropped subtrees that maintenance has yet to read and
	// release. That is what makes a discard or a revert of any size quick.
	trash []subtree

	generation uint64
	dirty      int64 // Dirty and frozen nodes.
}

type subtree struct {
	entry
	level int
}

// loadMode says what to do about a page that is not in the cache.
type loadMode int

const (
	// loadLocked reads it with the lock held.
	loadLocked loadMode = iota
	// loadNothing returns errNotCached.
	loadNothing
	// loadUnlocked gives up the read lock meanwhile, so that nobody waits for
	// the disk. The caller may go on to see parts of older versions of the map.
	loadUnlocked
)

var errNotCached = errors.New("page is not cached")

func (m *blockMap) key(e *entry) pageKey { return pageKey{m.opening, e.place} }

// load returns the node of a branch.
func (m *blockMap) load(e entry, level int, mode loadMode) (*node, error) {
	if e.child != nil {
		return e.child, nil
	}
	if n := m.cache.get(m.key(&e)); n != nil {
		return n, nil
	}
	if mode == loadNothing {
		return nil, errNotCached
	}
	f, err := m.files.get(e.file)
	if err != nil {
		return nil, err
	}
	if mode == loadUnlocked {
		m.mu.RUnlock()
		defer m.mu.RLock()
	}
	n, err := m.files.readPage(f, e, level)
	if err != nil {
		return nil, fmt.Errorf("map page at %d in %s: %w", e.offset, f.handle.path, err)
	}
	m.cache.put(m.key(&e), n)
	return n, nil
}

func (s *fileSet) readPage(f *file, e entry, level int) (*node, error) {
	b := make([]byte, e.pageBytes)
	if err := s.read(f, b, int64(e.offset)); err != nil {
		return nil, err
	}
	if plainSum(b) != e.sum {
		return nil, ErrCorrupt
	}
	return parsePage(b, level)
}

// find returns the entry of a tree that covers b at the given level, or the
// higher one that does so without branching.
func (m *blockMap) find(root entry, b Block, level int, mode loadMode) (entry, error) {
	e := root
	for at := rootLevel; at > level && e.kind == branch; at-- {
		n, err := m.load(e, at, mode)
		if err != nil {
			return entry{}, err
		}
		e = n.entries[slot(b, at-1)]
	}
	return e, nil
}

func (m *blockMap) addDirty(nodes int64) {
	m.dirty += nodes
	m.cache.dirty.Add(nodes)
}

func (m *blockMap) retire(n *node) {
	n.retired = true
	m.addDirty(-1)
}

// mutable makes *e a branch with a dirty node that means the same as before.
func (m *blockMap) mutable(e *entry, level int) (*node, error) {
	n := e.child
	switch {
	case n != nil && n.generation == m.generation:
		return n, nil
	case n != nil:
		m.retire(n)
		n = &node{entries: n.entries}
	case e.kind == branch:
		var err error
		if n, err = m.takePage(*e, level); err != nil {
			return nil, err
		}
	default:
		n = &node{}
		for i := range n.entries {
			n.entries[i] = *e
		}
	}
	n.generation = m.generation
	m.addDirty(1)
	*e = entry{kind: branch, stamp: e.stamp, child: n}
	return n, nil
}

// takePage frees a page and hands its node to the caller.
func (m *blockMap) takePage(e entry, level int) (*node, error) {
	n, err := m.load(e, level, loadLocked)
	if err != nil {
		return nil, err
	}
	m.cache.remove(m.key(&e))
	return n, m.files.free(e.file, int64(e.pageBytes))
}

// release frees what a dropped entry led to, without reading any page.
func (m *blockMap) release(e *entry, level int) error {
	switch {
	case e.kind == Data:
		return m.files.free(e.file, BlockSize)
	case e.isPage():
		m.trash = append(m.trash, subtree{*e, level})
	case e.kind == branch:
		m.retire(e.child)
		return m.releaseEntries(e.child, level-1)
	}
	return nil
}

func (m *blockMap) releaseEntries(n *node, level int) error {
	for i := range n.entries {
		if err := m.release(&n.entries[i], level); err != nil {
			return err
		}
	}
	return nil
}

// set applies a record to the tree at e, which covers blocks from base on. The
// record's data starts at the given place.
func (m *blockMap) set(e *entry, level int, base Block, r *Record, data place) error {
	end := r.Block + r.Count
	if level == 0 || r.Kind != Data && r.Block <= base && base+width(level) <= end {
		err := m.release(e, level)
		*e = entry{kind: r.Kind, stamp: r.Stamp}
		if r.Kind == Data {
			i := uint32(base - r.Block)
			e.place, e.sum = place{data.file, data.offset + i*BlockSize}, r.Sums[i]
		}
		return err
	}
	n, err := m.mutable(e, level)
	if err != nil {
		return err
	}
	e.stamp = max(e.stamp, r.Stamp)
	step := width(level - 1)
	for b := max(base, r.Block&^(step-1)); b < min(end, base+width(level)); b += step {
		if err := m.set(&n.entries[slot(b, level-1)], level-1, b, r, data); err != nil {
			return err
		}
	}
	return nil
}

// edit returns the entry at a level that covers b, ready to be changed in any
// way that keeps its stamp.
func (m *blockMap) edit(root *entry, b Block, level int) (*entry, error) {
	e := root
	for at := rootLevel; at > level; at-- {
		n, err := m.mutable(e, at)
		if err != nil {
			return nil, err
		}
		e = &n.entries[slot(b, at-1)]
	}
	return e, nil
}

// move makes a stored block of a tree lead to another copy of it.
func (m *blockMap) move(root *entry, b Block, to place) error {
	f, err := m.files.get(to.file)
	if err != nil {
		return err
	}
	e, err := m.edit(root, b, 0)
	if err != nil {
		return err
	}
	from := e.file
	e.place = to
	m.files.addLive(f, BlockSize)
	return m.files.free(from, BlockSize)
}

// preloadTrash brings in the page that emptyTrash will release.
func (m *blockMap) preloadTrash() error {
	if len(m.trash) == 0 {
		return nil
	}
	t := m.trash[len(m.trash)-1]
	_, err := m.load(t.entry, t.level, loadUnlocked)
	return err
}

// emptyTrash releases one page of the trash, and reports whether there was one.
func (m *blockMap) emptyTrash() (bool, error) {
	if len(m.trash) == 0 {
		return false, nil
	}
	t := m.trash[len(m.trash)-1]
	if m.trash = m.trash[:len(m.trash)-1]; len(m.trash) == 0 {
		m.trash = nil
	}
	n, err := m.takePage(t.entry, t.level)
	if err != nil {
		return false, err
	}
	return true, m.releaseEntries(n, t.level-1)
}
