package blocklog

import (
	"errors"
	"slices"
	"sync"

	"github.com/godwit-storage/godwit/node-agent/internal/disk"
)

// errGone means that a file was removed, or its log closed, after the caller
// looked it up. The map now leads elsewhere.
var errGone = errors.New("file is gone")

// handle is a file that is opened on demand. All but path belongs to the handleTable.
type handle struct {
	path  string
	open  disk.File
	users int
	gone  bool
}

// handleTable bounds the descriptors of a pool. Files in use stay open, even
// beyond the limit.
type handleTable struct {
	fs    disk.FS
	limit int

	mu   sync.Mutex
	open []*handle // Oldest first.
}

// acquire returns the open file, which is valid until release.
func (t *handleTable) acquire(h *handle) (disk.File, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if h.open == nil && !h.gone {
		t.mu.Unlock()
		f, err := t.fs.Open(h.path)
		t.mu.Lock()
		switch {
		case err != nil && !h.gone && h.open == nil:
			return nil, err
		case err == nil && (h.gone || h.open != nil):
			_ = f.Close()
		case err == nil:
			t.evictLocked()
			h.open, t.open = f, append(t.open, h)
		}
	}
	if h.gone {
		return nil, errGone
	}
	h.users++
	return h.open, nil
}

// acquireOpen is acquire for a file that is open already. It returns nil for any other.
func (t *handleTable) acquireOpen(h *handle) disk.File {
	t.mu.Lock()
	defer t.mu.Unlock()
	if h.open == nil || h.gone {
		return nil
	}
	h.users++
	return h.open
}

func (t *handleTable) evictLocked() {
	for len(t.open) >= t.limit {
		i := slices.IndexFunc(t.open, func(h *handle) bool { return h.users == 0 })
		if i < 0 {
			return
		}
		t.closeLocked(t.open[i])
	}
}

func (t *handleTable) release(h *handle) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if h.users--; h.users == 0 && h.gone {
		t.closeLocked(h)
	}
}

// retire closes a file as soon as its present users are done, and refuses new ones.
func (t *handleTable) retire(h *handle) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if h.gone = true; h.users == 0 && h.open != nil {
		t.closeLocked(h)
	}
}

func (t *handleTable) closeLocked(h *handle) {
	_ = h.open.Close() // A file with writes that matter has a user until it is synced.
	h.open = nil
	i := slices.Index(t.open, h)
	t.open = slices.Delete(t.open, i, i+1)
}

// unsyncedFiles keeps written files open until they are synced, because the
// kernel may forget a failed write-back of a file that nobody has open.
type unsyncedFiles []openFile

type openFile struct {
	*handle
	disk.File
}

// add takes over the caller's use of the file.
func (u *unsyncedFiles) add(t *handleTable, f openFile) {
	if slices.Contains(*u, f) {
		t.release(f.handle)
	} else {
		*u = append(*u, f)
	}
}

// sync syncs and releases the files.
func (u *unsyncedFiles) sync(t *handleTable) error {
	defer u.release(t)
	for _, f := range *u {
		if err := f.Sync(); err != nil {
			return err
		}
	}
	return nil
}

func (u *unsyncedFiles) release(t *handleTable) {
	for _, f := range *u {
		t.release(f.handle)
	}
	clear(*u)
	*u = (*u)[:0]
}
