package blocklog

import (
	"fmt"
	"sync"
	"sync/atomic"
)

// syncer tracks what has been written and what has been synced.
type syncer struct {
	// flushMu lets one flush run at a time. The kernel reports a failed
	// write-back once, so a concurrent sync of the same file could succeed.
	flushMu  sync.Mutex
	flushing unsyncedFiles
	mark     handle
	markData [markBytes]byte
	synced   atomic.Uint64 // Index of the last durable frame.

	mu      sync.Mutex
	files   unsyncedFiles
	newFile bool // One of files has no durable name yet.
	written atomic.Uint64
}

// noteWritten passes the caller's use of a segment on to the next flush.
func (l *Log) noteWritten(f openFile, index uint64, newFile bool) {
	s := &l.syncer
	s.mu.Lock()
	defer s.mu.Unlock()
	s.files.add(&l.pool.handles, f)
	s.newFile = s.newFile || newFile
	s.written.Store(index)
}

// Sync makes durable everything appended before the call. Concurrent calls
// share the work, and neither Append nor reads wait for it. A failure poisons
// the log, because a second try could succeed with the data gone.
func (l *Log) Sync() error {
	index := l.syncer.written.Load()
	if l.syncer.synced.Load() >= index {
		return l.state()
	}
	return l.flush(index)
}

// flush syncs all that has been written, unless frame index is durable already.
func (l *Log) flush(index uint64) error {
	s := &l.syncer
	s.flushMu.Lock()
	defer s.flushMu.Unlock()
	if err := l.state(); err != nil || s.synced.Load() >= index {
		return err
	}
	s.mu.Lock()
	s.files, s.flushing = s.flushing, s.files
	through, newFile := s.written.Load(), s.newFile
	s.newFile = false
	s.mu.Unlock()

	err := s.flushing.sync(&l.pool.handles)
	if err == nil && newFile {
		err = l.pool.fs.SyncDir(l.files.dir)
	}
	if err != nil {
		return l.fail(fmt.Errorf("sync: %w", err))
	}
	s.synced.Store(through)
	l.writeMark(through)
	return nil
}

// The mark is a file of one sector, overwritten after each sync:
//
//	 0  file header
//	32  u64 index of the last synced frame
//	40  u32 CRC32C of the above
//
// It lets recovery tell damage from a tear in the last frames, which no later
// frame vouches for. It is never synced: whatever version of it reaches the
// disk is true, and an old or broken one only says less.
const markBytes = fileHeaderBytes + 12

func appendMark(b []byte, logID, synced uint64) []byte {
	b = le.AppendUint64(fileHeader{kind: markFile, logID: logID}.appendTo(b), synced)
	return le.AppendUint32(b, plainSum(b))
}

func parseMark(b []byte, logID uint64) (synced uint64, err error) {
	h, err := parseFileHeader(b)
	if err != nil {
		return 0, err
	}
	if len(b) != markBytes || h != (fileHeader{kind: markFile, logID: logID}) || le.Uint32(b[40:]) != plainSum(b[:40]) {
		return 0, fmt.Errorf("mark: %w", ErrCorrupt)
	}
	return le.Uint64(b[fileHeaderBytes:]), nil
}

func (l *Log) writeMark(synced uint64) {
	s := &l.syncer
	if f, err := l.pool.handles.acquire(&s.mark); err == nil {
		_, _ = f.WriteAt(appendMark(s.markData[:0], l.id, synced), 0)
		l.pool.handles.release(&s.mark)
	}
}
