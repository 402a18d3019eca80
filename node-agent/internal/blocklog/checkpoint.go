package blocklog

import (
	"errors"
	"fmt"
	"slices"

	"github.com/godwit-storage/godwit/node-agent/internal/disk"
)

// snapshot is the state that a checkpoint is making durable.
type snapshot struct {
	manifest
	dead      []*file
	tailBytes int64
}

// checkpoint makes the present state the one that recovery starts from, and
// removes the files that this state does not need. Appends go on meanwhile.
func (l *Log) checkpoint() error {
	s := l.freeze()
	// The frames go first: the map leads to them, and an overwrite that could
	// still be lost must not be the reason for removing the old block.
	if err := l.Sync(); err != nil {
		return err
	}
	var w pageWriter
	err := l.pool.space.withAllBallast(func() error {
		w = pageWriter{log: l}
		return w.commit(s.manifest)
	})
	if err != nil {
		return fmt.Errorf("checkpoint: %w", err)
	}
	l.settle(s, &w)

	// Only now does recovery stop reading these files. If a crash brings one
	// back, Open removes it.
	for _, f := range s.dead {
		l.pool.handles.retire(&f.handle)
		if err := l.pool.fs.Remove(f.handle.path); err != nil && !errors.Is(err, disk.ErrNotExist) {
			return fmt.Errorf("remove compacted file: %w", err)
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, f := range s.dead {
		l.files.forget(f)
	}
	l.pool.space.setUsed(l.tenant, l.diskBytesLocked())
	return nil
}

func (l *Log) freeze() *snapshot {
	l.appendMu.Lock()
	defer l.appendMu.Unlock()
	l.mu.Lock()
	defer l.mu.Unlock()
	s := &snapshot{tailBytes: l.tailBytes, manifest: manifest{
		logID:    l.id,
		index:    l.appended,
		nextFile: l.files.next,
		trash:    slices.Clone(l.blocks.trash),
		notes:    l.notes.snapshot(),
	}}
	for _, f := range l.files.sorted() {
		if f.live > 0 {
			s.files = append(s.files, f.fileState)
		} else {
			l.sealLocked(f) // So that it stays dead.
			s.dead = append(s.dead, f)
		}
	}
	if l.segment != nil {
		s.segment = l.segment.number
	}
	for _, y := range l.blocks.layers {
		s.layers = append(s.layers, *y)
	}
	l.blocks.generation++
	return s
}

// settle replaces the frozen nodes by their pages.
func (l *Log) settle(s *snapshot, w *pageWriter) {
	l.mu.Lock()
	defer l.mu.Unlock()
	m := &l.blocks
	for _, y := range m.layers {
		m.thaw(&y.root, rootLevel)
	}
	var live, settled int64
	for _, p := range w.pages {
		if !p.frozen.retired {
			settled++
			live += int64(p.frozen.stored.pageBytes)
		}
	}
	m.addDirty(-settled)
	for _, p := range w.pages {
		if !p.frozen.retired && p.frozen.stored.isPage() {
			m.cache.put(m.key(&p.frozen.stored), p.clean)
		}
	}
	if live > 0 {
		l.files.addLive(w.file, live)
	}
	l.tailBytes -= s.tailBytes
	l.checkpointBytes = w.manifestBytes
	l.upkeep.unsavedBytes = 0
}

// thaw points e, and the dirty nodes below it, at what was stored for frozen nodes.
func (m *blockMap) thaw(e *entry, level int) {
	switch n := e.child; {
	case n == nil:
	case n.generation != m.generation:
		*e = n.stored
	case level > 1:
		for i := range n.entries {
			m.thaw(&n.entries[i], level-1)
		}
	}
}
