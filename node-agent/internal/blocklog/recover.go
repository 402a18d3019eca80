package blocklog

import (
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"path/filepath"
	"slices"

	"github.com/godwit-storage/godwit/node-agent/internal/disk"
)

// recovery opens a log: it loads the checkpoint, replays the frames after it,
// and cuts off what a crash tore. It changes nothing until it has read
// everything, and a crash at any step leaves the next recovery the same frames.
type recovery struct {
	log *Log
	// tail is the segments that may hold frames after the checkpoint, in order.
	tail    []tailSegment
	orphans []string
	// frames are those in the tail with an intact header, also beyond a gap.
	frames []frame
	// synced is the last frame that anything on disk says was synced.
	synced uint64
	buf    []byte
}

type tailSegment struct {
	*file
	start int64 // Where the frames after the checkpoint begin.
}

func (l *Log) recover() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	// A killed process can leave names that are not durable, the checkpoint's
	// among them. Nothing may be removed or acknowledged on their word.
	if err := l.pool.fs.SyncDir(l.files.dir); err != nil {
		return err
	}
	r := &recovery{log: l}
	for _, step := range []func() error{r.loadCheckpoint, r.readMark, r.scanTail, r.replay, r.cut} {
		if err := step(); err != nil {
			return err
		}
	}
	l.syncer.written.Store(l.appended)
	l.syncer.synced.Store(l.appended)
	l.writeMark(l.appended)
	l.pool.space.setUsed(l.tenant, l.diskBytesLocked())
	return nil
}

func (r *recovery) loadCheckpoint() error {
	l := r.log
	data, err := disk.ReadFile(l.pool.fs, filepath.Join(l.files.dir, checkpointName))
	if err != nil {
		return fmt.Errorf("checkpoint: %w", readFault(err))
	}
	m, err := parseManifest(data)
	if err != nil {
		return fmt.Errorf("checkpoint: %w", err)
	}
	l.id, l.appended, l.checkpointBytes = m.logID, m.index, int64(len(data))
	l.notes.apply(m.notes)
	l.blocks.trash = m.trash
	for _, y := range m.layers {
		l.blocks.layers = append(l.blocks.layers, &y)
	}
	for _, f := range m.files {
		l.files.add(f)
	}
	return r.listFiles(m)
}

func (r *recovery) listFiles(m *manifest) error {
	l := r.log
	entries, err := l.pool.fs.List(l.files.dir)
	if err != nil {
		return err
	}
	l.files.next = m.nextFile
	found := map[uint32]bool{}
	for _, e := range entries {
		kind, number, ok := parseFileName(e.Name)
		if !ok || number == math.MaxUint32 {
			continue
		}
		if e.Size > math.MaxUint32 {
			return fmt.Errorf("%s has %d bytes: %w", e.Name, e.Size, ErrCorrupt)
		}
		l.files.next = max(l.files.next, number+1)
		switch f := l.files.byNumber[number]; {
		case f != nil && f.kind == kind:
			found[number] = true
			if number == m.segment {
				if e.Size < f.size {
					return fmt.Errorf("%s has %d of its %d synced bytes: %w", e.Name, e.Size, f.size, ErrCorrupt)
				}
				r.tail = append(r.tail, tailSegment{f, f.size})
			}
			l.files.addSize(f, max(0, e.Size-f.size))
		case f == nil && kind == segmentFile && number >= m.nextFile:
			f = l.files.add(fileState{number: number, kind: kind, size: e.Size})
			r.tail = append(r.tail, tailSegment{f, fileHeaderBytes})
		default:
			r.orphans = append(r.orphans, filepath.Join(l.files.dir, e.Name))
		}
	}
	for _, f := range m.files {
		if !found[f.number] {
			return missingFile(f.number)
		}
	}
	slices.SortFunc(r.tail, func(a, b tailSegment) int { return cmp.Compare(a.number, b.number) })
	return nil
}

func (r *recovery) readMark() error {
	data, err := disk.ReadFile(r.log.pool.fs, r.log.syncer.mark.path)
	if err == nil {
		r.synced, err = parseMark(data, r.log.id)
	}
	if err != nil && !errors.Is(readFault(err), ErrCorrupt) {
		return fmt.Errorf("%s: %w", markName, err)
	}
	return nil
}

// read returns bytes of a segment, which are valid until the next call.
func (r *recovery) read(f *file, offset, n int64) ([]byte, error) {
	n = max(0, min(n, f.size-offset))
	r.buf = slices.Grow(r.buf[:0], int(n))[:n]
	if err := r.log.files.read(f, r.buf, offset); err != nil {
		return nil, fmt.Errorf("read %s at %d: %w", f.handle.path, offset, err)
	}
	return r.buf, nil
}

func (r *recovery) scanTail() error {
	for _, s := range r.tail {
		if err := r.distrustCache(s.file); err != nil {
			return err
		}
		// A frame vouches for itself, so a torn file header is no obstacle.
		header, err := r.read(s.file, 0, fileHeaderBytes)
		if err != nil {
			return err
		}
		if _, err := parseFileHeader(header); errors.Is(err, ErrUnsupported) {
			return fmt.Errorf("%s: %w", s.handle.path, err)
		}
		// Frames beyond a gap are never replayed, but may prove that it was synced.
		err = frameScanner{r.log.id, s.file, r.read}.scan(s.start, func(f frame, _ []byte) error {
			r.frames, r.synced = append(r.frames, f), max(r.synced, f.synced)
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// distrustCache makes reads show what is durable. The last process may have
// left pages that are not written yet, or that a failed sync never will write.
func (r *recovery) distrustCache(f *file) error {
	handles := &r.log.pool.handles
	open, err := handles.acquire(&f.handle)
	if err != nil {
		return err
	}
	defer handles.release(&f.handle)
	if err := open.Sync(); err != nil {
		return err
	}
	return open.DropCache()
}

func (r *recovery) replay() error {
	l := r.log
	for i, f := range r.frames {
		segment := l.files.byNumber[f.at.file]
		whole := f.index == l.appended+1 && f.end() <= segment.size
		// A bad block in a synced frame is damage, which a read will report.
		if whole && f.index > r.synced {
			sum, err := r.sumData(segment, f)
			if err != nil {
				return err
			}
			whole = sum == f.dataSum
		}
		if !whole {
			r.frames = r.frames[:i]
			break
		}
		if err := r.apply(segment, f); err != nil {
			return fmt.Errorf("frame %d at %d in %s: %w", f.index, f.at.offset, segment.handle.path, err)
		}
	}
	if l.appended < r.synced {
		return fmt.Errorf("frame %d is damaged or missing, and was synced: %w", l.appended+1, ErrCorrupt)
	}
	return nil
}

func (r *recovery) sumData(segment *file, f frame) (sum uint32, err error) {
	const chunk = 1 << 20
	for offset := int64(f.dataAt().offset); offset < f.end(); offset += chunk {
		data, err := r.read(segment, offset, min(chunk, f.end()-offset))
		if err != nil {
			return 0, err
		}
		sum = crc32.Update(sum, castagnoli, data)
	}
	return sum, nil
}

func (r *recovery) apply(segment *file, f frame) error {
	header, err := r.read(segment, int64(f.at.offset), f.headerBytes)
	if err != nil {
		return err
	}
	if !frameIntact(header, f.at) {
		return ErrCorrupt
	}
	b, err := parseBatch(header, f)
	if err != nil {
		return err
	}
	if err := r.log.blocks.checkPins(b.Records); err != nil {
		return fmt.Errorf("%w: %w", ErrCorrupt, err)
	}
	return r.log.applyLocked(b, f, segment)
}

// cut durably removes all that follows the last replayed frame. New frames will
// take those indexes, and a later recovery must not find the old ones.
func (r *recovery) cut() error {
	l := r.log
	var end int64
	if len(r.frames) > 0 {
		last := r.frames[len(r.frames)-1]
		l.segment, end = l.files.byNumber[last.at.file], last.end()
	} else if len(r.tail) > 0 && r.tail[0].live > 0 {
		l.segment, end = r.tail[0].file, r.tail[0].start
	}
	if l.options.Torn != nil && slices.ContainsFunc(r.tail, r.torn) {
		if err := l.pool.space.withAllBallast(l.options.Torn); err != nil {
			return fmt.Errorf("record that the tail is torn: %w", err)
		}
	}
	for _, s := range r.tail {
		if l.segment == nil || s.number > l.segment.number {
			l.files.forget(s.file)
			r.orphans = append(r.orphans, s.handle.path)
		}
	}
	if l.segment != nil && l.segment.size > end {
		if err := r.truncate(l.segment, end); err != nil {
			return err
		}
	}
	for _, path := range r.orphans {
		if err := l.pool.fs.Remove(path); err != nil {
			return err
		}
	}
	if len(r.orphans) == 0 {
		return nil
	}
	return l.pool.fs.SyncDir(l.files.dir)
}

// torn reports whether a segment has bytes after the last replayed frame.
func (r *recovery) torn(s tailSegment) bool {
	end := s.start
	if len(r.frames) > 0 {
		if last := r.frames[len(r.frames)-1]; s.number < last.at.file {
			return false
		} else if s.number == last.at.file {
			end = last.end()
		}
	}
	return s.size > end
}

func (r *recovery) truncate(f *file, size int64) error {
	handles := &r.log.pool.handles
	open, err := handles.acquire(&f.handle)
	if err != nil {
		return err
	}
	defer handles.release(&f.handle)
	if err := open.Truncate(size); err != nil {
		return err
	}
	r.log.files.addSize(f, size-f.size)
	return open.Sync()
}
