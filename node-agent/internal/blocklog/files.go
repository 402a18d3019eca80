package blocklog

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/godwit-storage/godwit/node-agent/internal/disk"
)

const (
	checkpointName = "checkpoint"
	markName       = "synced"
)

var extensions = [...]string{segmentFile: "log", packFile: "pack", mapFile: "map"}

func fileName(kind fileKind, number uint32) string {
	return fmt.Sprintf("%08d.%s", number, extensions[kind])
}

func parseFileName(name string) (kind fileKind, number uint32, ok bool) {
	digits, extension, _ := strings.Cut(name, ".")
	n, err := strconv.ParseUint(digits, 10, 32)
	i := slices.Index(extensions[:], extension)
	if err != nil || i < int(segmentFile) || name != fileName(fileKind(i), uint32(n)) {
		return 0, 0, false
	}
	return fileKind(i), uint32(n), true
}

// fileState is what a checkpoint records about a numbered file.
type fileState struct {
	number uint32
	kind   fileKind
	// size is changed only by the file's one writer, which may read it without the lock.
	size int64
	// live counts exactly the bytes that the map, its trash included, leads to.
	live int64
}

// file is a segment, a pack or a map file.
type file struct {
	fileState
	handle handle
	// stuck is set when compaction could not read a block and left it behind.
	stuck bool
	// jumps counts the records of a segment that went back to a lower address. It is not stored.
	jumps int64
}

// scattered reports whether the file looks like random writes of under 64 KiB, half of which go back.
func (f *file) scattered() bool { return f.jumps*32*BlockSize > f.size }

// reclaimable returns the bytes that compaction would gain from the file, or 0
// if that is too little for the copying. The thresholds are above the overhead
// of what compaction writes, or it would go round for ever.
func (f *file) reclaimable() int64 {
	garbage, share := f.size-f.live, int64(16)
	if f.kind == mapFile {
		share = 3
	}
	if f.live > 0 && (f.stuck || garbage < BlockSize || garbage*share < f.size) {
		return 0
	}
	return garbage
}

// totals are sums over files, in bytes.
type totals struct {
	dataSize, dataLive int64
	mapSize, mapLive   int64
	reclaimable        int64
	dead               int64 // In files with nothing live.
	scattered          int64 // Live in scattered files.
}

func (t *totals) add(f *file, sign int64) {
	if f.kind == mapFile {
		t.mapSize += sign * f.size
		t.mapLive += sign * f.live
	} else {
		t.dataSize += sign * f.size
		t.dataLive += sign * f.live
	}
	t.reclaimable += sign * f.reclaimable()
	if f.live == 0 {
		t.dead += sign * f.size
	}
	if f.scattered() {
		t.scattered += sign * f.live
	}
}

// fileSet is a log's numbered files and the account of their bytes. It is
// guarded by Log.mu.
type fileSet struct {
	dir      string
	handles  *handleTable
	byNumber map[uint32]*file
	next     uint32
	totals
}

func (s *fileSet) add(state fileState) *file {
	f := &file{fileState: state, handle: handle{path: filepath.Join(s.dir, fileName(state.kind, state.number))}}
	s.byNumber[f.number] = f
	s.totals.add(f, 1)
	return f
}

func (s *fileSet) forget(f *file) {
	s.totals.add(f, -1)
	delete(s.byNumber, f.number)
	s.handles.retire(&f.handle)
}

func (s *fileSet) get(number uint32) (*file, error) {
	if f := s.byNumber[number]; f != nil {
		return f, nil
	}
	return nil, missingFile(number)
}

func missingFile(number uint32) error {
	return fmt.Errorf("file %d is missing: %w", number, ErrCorrupt)
}

func (s *fileSet) sorted() []*file {
	return slices.SortedFunc(maps.Values(s.byNumber), func(a, b *file) int { return cmp.Compare(a.number, b.number) })
}

func (s *fileSet) addSize(f *file, bytes int64) {
	s.totals.add(f, -1)
	f.size += bytes
	s.totals.add(f, 1)
}

func (s *fileSet) addLive(f *file, bytes int64) {
	s.totals.add(f, -1)
	f.live += bytes
	s.totals.add(f, 1)
}

func (s *fileSet) addJumps(f *file, jumps int64) {
	s.totals.add(f, -1)
	f.jumps += jumps
	s.totals.add(f, 1)
}

// free notes that the map no longer leads to some bytes of a file.
func (s *fileSet) free(number uint32, bytes int64) error {
	f, err := s.get(number)
	if err != nil {
		return err
	}
	if bytes > f.live {
		return fmt.Errorf("bug: freeing %d bytes of file %d, which has %d live", bytes, number, f.live)
	}
	s.addLive(f, -bytes)
	return nil
}

func (s *fileSet) markStuck(f *file) {
	s.totals.add(f, -1)
	f.stuck = true
	s.totals.add(f, 1)
}

// read fills p from a file. It needs no lock. Bytes that the medium has lost
// are ErrCorrupt.
func (s *fileSet) read(f *file, p []byte, offset int64) error {
	open, err := s.handles.acquire(&f.handle)
	if err == nil {
		_, err = open.ReadAt(p, offset)
		s.handles.release(&f.handle)
	}
	return readFault(err)
}

// readVector is read into several buffers, whose elements it may change.
func (s *fileSet) readVector(f *file, buffers [][]byte, offset int64) error {
	open, err := s.handles.acquire(&f.handle)
	if err == nil {
		err = open.ReadVectorAt(buffers, offset)
		s.handles.release(&f.handle)
	}
	return readFault(err)
}

// readCached is readVector if that needs nothing of the disk.
func (s *fileSet) readCached(f *file, buffers [][]byte, offset int64) bool {
	open := s.handles.acquireOpen(&f.handle)
	if open == nil {
		return false
	}
	defer s.handles.release(&f.handle)
	return open.ReadCached(buffers, offset)
}

func readFault(err error) error {
	if err != nil && (errors.Is(err, disk.ErrMedium) || errors.Is(err, io.EOF) || errors.Is(err, disk.ErrNotExist)) {
		return fmt.Errorf("%w: %s", ErrCorrupt, err.Error())
	}
	return err
}

func (s *fileSet) dropCache(f *file) error {
	open, err := s.handles.acquire(&f.handle)
	if err != nil {
		return err
	}
	defer s.handles.release(&f.handle)
	return open.DropCache()
}
