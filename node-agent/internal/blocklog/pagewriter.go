package blocklog

import (
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"slices"

	"github.com/godwit-storage/godwit/node-agent/internal/disk"
)

// pageWriter stores the frozen nodes of one checkpoint, children first, in one map file.
type pageWriter struct {
	log   *Log
	file  *file
	start int64 // The file's size beforehand.
	buf   []byte
	pages []writtenPage

	manifestBytes int64
}

type writtenPage struct {
	frozen *node
	clean  *node // The same, with no pointers to frozen children.
}

// commit stores the nodes and then the manifest. If it runs out of space it
// leaves no trace.
func (w *pageWriter) commit(m manifest) (err error) {
	defer func() {
		if outOfSpace(err) && w.file != nil {
			if undoErr := w.undo(); undoErr != nil {
				err = w.log.fail(undoErr)
			}
		}
	}()
	m.layers = slices.Clone(m.layers)
	for i := range m.layers {
		if m.layers[i].root, err = w.store(m.layers[i].root, rootLevel); err != nil {
			return err
		}
	}
	if err := w.flush(); err != nil {
		return err
	}
	if w.file != nil {
		m.files = w.withPages(m.files)
	}

	// All that the manifest leads to must be durable, by name too, before it is.
	l := w.log
	if err := l.output.unsynced.sync(&l.pool.handles); err != nil {
		return err
	}
	if err := l.pool.fs.SyncDir(l.files.dir); err != nil {
		return err
	}
	data := m.encode()
	if w.manifestBytes = int64(len(data)); len(data) > disk.MaxReadFileBytes {
		return fmt.Errorf("%d bytes are more than recovery would read", len(data))
	}
	return disk.WriteAtomic(l.pool.fs, filepath.Join(l.files.dir, checkpointName), data)
}

// withPages returns the files with the new pages counted.
func (w *pageWriter) withPages(files []fileState) []fileState {
	files = slices.Clone(files)
	i := slices.IndexFunc(files, func(f fileState) bool { return f.number == w.file.number })
	if i < 0 {
		i, files = len(files), append(files, fileState{number: w.file.number, kind: mapFile})
	}
	files[i].size = w.file.size
	files[i].live += w.file.size - max(w.start, fileHeaderBytes)
	return files
}

// store returns an entry that means the same as e and leads to no node in memory.
func (w *pageWriter) store(e entry, level int) (entry, error) {
	frozen := e.child
	if frozen == nil {
		return e, nil
	}
	clean := frozen
	if level > 1 {
		clean = &node{}
		for i, child := range &frozen.entries {
			var err error
			if clean.entries[i], err = w.store(child, level-1); err != nil {
				return entry{}, err
			}
		}
	}
	first := clean.entries[0]
	uniform, newest := first.kind != Data && first.kind != branch, Seq(0)
	for i := range clean.entries {
		uniform = uniform && clean.entries[i] == first
		newest = max(newest, clean.entries[i].stamp)
	}
	frozen.stored = first
	if !uniform {
		stored, err := w.add(clean)
		if err != nil {
			return entry{}, err
		}
		stored.stamp = newest
		frozen.stored = stored
	}
	w.pages = append(w.pages, writtenPage{frozen, clean})
	return frozen.stored, nil
}

func (w *pageWriter) add(n *node) (entry, error) {
	l := w.log
	if w.file == nil {
		if err := l.ready(&l.output.pages, mapFile); err != nil {
			return entry{}, err
		}
		if w.file, w.start = l.output.pages, l.output.pages.size; w.start == 0 {
			w.buf = l.header(w.file).appendTo(w.buf)
		}
	}
	at := len(w.buf)
	w.buf = appendPage(w.buf, n.entries[:])
	if w.file.size+int64(len(w.buf)) > math.MaxUint32 {
		return entry{}, errors.New("too many dirty pages for one map file")
	}
	page := w.buf[at:]
	e := entry{
		kind:      branch,
		place:     place{w.file.number, uint32(w.file.size) + uint32(at)},
		pageBytes: uint16(len(page)),
		sum:       plainSum(page),
	}
	if len(w.buf) < 256<<10 {
		return e, nil
	}
	return e, w.flush()
}

func (w *pageWriter) flush() error {
	if len(w.buf) == 0 {
		return nil
	}
	err := w.log.appendOutput(w.file, w.buf)
	w.buf = w.buf[:0]
	return err
}

func (w *pageWriter) undo() error {
	l := w.log
	open, err := l.pool.handles.acquire(&w.file.handle)
	if err != nil {
		return err
	}
	defer l.pool.handles.release(&w.file.handle)
	if err := open.Truncate(w.start); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.growLocked(w.file, w.start-w.file.size)
	return nil
}
