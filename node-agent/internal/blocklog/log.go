// Package blocklog stores a volume as an append-only log of checksummed batches,
// with a paged map from address to record, pins and compaction.
//
// A batch survives a crash whole or not at all, and survives for certain once
// Sync has returned. A damaged block is an error and is never returned.
//
// One goroutine at a time may append, and one may maintain. Any number may read
// and sync meanwhile. The package starts no goroutines and reads no clock.
// docs/internals/log.md describes the design.
package blocklog

import (
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"sync"
	"sync/atomic"
)

// Options tune a log, and may differ from one Open to the next. The zero value
// gives the defaults.
type Options struct {
	// SegmentBytes is the size at which a file is closed and the next begun.
	// The default is 64 MiB, or less in a small pool. The limit is 1 GiB.
	SegmentBytes int64
	// TailBytes is how much is appended between checkpoints. Writers wait at
	// four times that, which bounds recovery. The default is 128 MiB.
	TailBytes int64
	// Torn, if set, is called before Open cuts anything off. That is a tear, or damage
	// to frames that were appended whole and not yet synced: the log cannot tell. If it
	// fails, so does Open, and nothing is cut.
	Torn func() error
}

// Stats describes a log's use of its disk, in bytes.
type Stats struct {
	// LiveBytes is the data that the head or a pin holds. After a large
	// discard, an Unpin or a Revert it falls as maintenance catches up.
	LiveBytes int64
	// PinnedBytes is an upper bound on the part of LiveBytes that only pins hold.
	PinnedBytes int64
	// GarbageBytes is what the files hold that nothing needs.
	GarbageBytes int64
	// DiskBytes is the size of all files.
	DiskBytes int64
	// TailBytes is the work that opening the log would replay.
	TailBytes int64
	// CompactedBytes is the data that compaction has moved since Open.
	CompactedBytes int64
	// BadReads counts the times since Open that a block failed its checksum or could not be read.
	BadReads int64
}

// Log is an open log. Its locks are taken in the order of the fields.
type Log struct {
	pool    *Pool
	tenant  *tenant
	options Options
	id      uint64
	// err is set for good when the log fails or is closed.
	err atomic.Pointer[error]

	badReads atomic.Int64

	maintainMu sync.Mutex
	output     output

	appendMu sync.Mutex
	segment  *file // Where the next frame goes. Nil starts a new one.
	encoder  frameEncoder

	syncer syncer

	// Once the log is open, mu is never held during a write or a sync.
	mu              sync.RWMutex
	files           fileSet
	blocks          blockMap
	notes           noteTable
	appended        uint64 // Index of the last frame.
	following       Block  // The block after the last data appended.
	tailBytes       int64
	checkpointBytes int64
	upkeep          upkeep
}

func newLog(p *Pool, t *tenant, dir string, o Options) *Log {
	if o.SegmentBytes <= 0 {
		o.SegmentBytes = p.space.segmentBytes()
	}
	o.SegmentBytes = min(o.SegmentBytes, 1<<30)
	if o.TailBytes <= 0 {
		o.TailBytes = 128 << 20
	}
	l := &Log{pool: p, tenant: t, options: o}
	l.files = fileSet{dir: dir, handles: &p.handles, byNumber: map[uint32]*file{}}
	l.blocks = blockMap{mu: &l.mu, files: &l.files, cache: p.cache, opening: p.openings.Add(1)}
	l.notes.values = map[string]noteValue{}
	l.syncer.mark.path = filepath.Join(dir, markName)
	return l
}

// state returns nil while the log is usable.
func (l *Log) state() error {
	if err := l.err.Load(); err != nil {
		return *err
	}
	return nil
}

// fail poisons the log. A caller that leaves the map half changed must do so
// before it gives up mu.
func (l *Log) fail(cause error) error {
	err := failure(cause)
	l.err.CompareAndSwap(nil, &err)
	l.pool.space.endPromise(l.tenant)
	return l.state()
}

// explain blames an error on the log's having been closed, if it was.
func (l *Log) explain(err error) error {
	if err != nil && errors.Is(l.state(), ErrClosed) {
		return ErrClosed
	}
	return err
}

// ready makes *f a file of that kind with room in it.
func (l *Log) ready(f **file, kind fileKind) error {
	if *f != nil && (*f).size < l.options.SegmentBytes {
		return nil
	}
	created, err := l.createFile(kind)
	if err == nil {
		*f = created
	}
	return err
}

// createFile adds an empty file. Its first write brings its header.
func (l *Log) createFile(kind fileKind) (*file, error) {
	l.mu.Lock()
	number := l.files.next
	if number < math.MaxUint32 {
		l.files.next++
	}
	l.mu.Unlock()
	if number == math.MaxUint32 {
		return nil, errors.New("out of file numbers")
	}
	created, err := l.pool.fs.Create(filepath.Join(l.files.dir, fileName(kind, number)))
	if err == nil {
		err = created.Close()
	}
	if err != nil {
		return nil, fmt.Errorf("create file: %w", err)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.files.add(fileState{number: number, kind: kind}), nil
}

func (l *Log) header(f *file) fileHeader { return fileHeader{f.kind, l.id, f.number} }

func (l *Log) diskBytesLocked() int64 {
	return l.files.dataSize + l.files.mapSize + l.checkpointBytes + markBytes
}

// growLocked records that a file has grown, or shrunk.
func (l *Log) growLocked(f *file, bytes int64) {
	l.files.addSize(f, bytes)
	l.pool.space.setUsed(l.tenant, l.diskBytesLocked())
}

// Stats returns the present figures.
func (l *Log) Stats() Stats {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return Stats{
		LiveBytes:      l.files.dataLive,
		PinnedBytes:    min(l.files.dataLive, int64(l.blocks.changedSinceOldestPin())*BlockSize),
		GarbageBytes:   l.files.dataSize - l.files.dataLive + l.files.mapSize - l.files.mapLive,
		DiskBytes:      l.diskBytesLocked(),
		TailBytes:      l.tailBytes,
		CompactedBytes: l.upkeep.compactedBytes,
		BadReads:       l.badReads.Load(),
	}
}

// Close releases the log without syncing it. It waits for calls that are
// changing files, so that the log can be opened again or removed at once.
func (l *Log) Close() error {
	closed := ErrClosed
	previous := l.err.Swap(&closed)
	l.maintainMu.Lock()
	defer l.maintainMu.Unlock()
	if previous != nil && errors.Is(*previous, ErrClosed) {
		return nil
	}
	l.appendMu.Lock()
	defer l.appendMu.Unlock()
	l.syncer.flushMu.Lock()
	defer l.syncer.flushMu.Unlock()
	l.mu.Lock()
	defer l.mu.Unlock()

	handles := &l.pool.handles
	l.output.unsynced.release(handles)
	l.syncer.files.release(handles)
	handles.retire(&l.syncer.mark)
	for _, f := range l.files.byNumber {
		handles.retire(&f.handle)
	}
	l.blocks.addDirty(-l.blocks.dirty)
	l.pool.space.endPromise(l.tenant)
	l.pool.vacate(l.tenant)
	return nil
}
