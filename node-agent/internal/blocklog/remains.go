package blocklog

import (
	"context"
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"slices"

	"github.com/godwit-storage/godwit/node-agent/internal/disk"
)

// Remains is a log's folder, read for whatever is left in it. Where Open would
// refuse a damaged log or cut its tail, Remains says what is wrong, goes on, and
// changes nothing. It is for one goroutine.
type Remains struct {
	// Damage describes each fault found so far. Rescue may find more.
	Damage []string
	// TornBytes follow the last whole batch, and were never synced.
	TornBytes int64
	// Unbounded means that nothing shows where the log ended. What is sure is then
	// true of the last batch that was found, which may not have been the last.
	Unbounded bool
	// DiskBytes is the size of the folder's files.
	DiskBytes int64
	// Version is that of the files' format.
	Version int

	fs    disk.FS
	files fileSet
	id    uint64
	base  *manifest // Nil if the checkpoint is lost.
	buf   []byte

	// tail is the frames after base, and lastFound the index of the last that counts.
	tail      *timeline
	lastFound uint64
	backTo    []PinID
	notes     noteTable
	notedIn   map[string]uint64
}

// IsLog reports whether a folder's entries include any that a log has.
func IsLog(entries []disk.Entry) bool {
	return slices.ContainsFunc(entries, func(e disk.Entry) bool {
		_, _, numbered := parseFileName(e.Name)
		return !e.IsDir && (numbered || e.Name == checkpointName || e.Name == markName)
	})
}

// ReadRemains reads a log's checkpoint and tail, or all its frames' headers if the
// checkpoint is lost. It returns ErrUnsupported for a later format, and ErrCorrupt
// only if nothing at all can be recognised. The caller must Close the result.
func ReadRemains(ctx context.Context, fs disk.FS, dir string) (*Remains, error) {
	r := &Remains{
		Version: formatVersion, fs: fs,
		files: fileSet{dir: dir, handles: &handleTable{fs: fs, limit: 64}, byNumber: map[uint32]*file{}},
		notes: noteTable{values: map[string]noteValue{}}, notedIn: map[string]uint64{},
	}
	if err := r.load(ctx); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

// Close releases the files.
func (r *Remains) Close() {
	for _, f := range r.files.byNumber {
		r.files.handles.retire(&f.handle)
	}
}

func (r *Remains) found(format string, args ...any) {
	if text := fmt.Sprintf(format, args...); !slices.Contains(r.Damage, text) {
		r.Damage = append(r.Damage, text)
	}
}

func (r *Remains) load(ctx context.Context) error {
	// The mark goes first, so that it names no frame that a live log wrote after the listing.
	mark, markErr := r.readWhole(markName)
	data, err := r.readWhole(checkpointName)
	if err == nil {
		r.base, err = parseManifest(data)
	}
	if errors.Is(err, ErrCorrupt) {
		r.found("%s is missing or damaged: the map is rebuilt from the records", checkpointName)
		r.Unbounded = true
	} else if err != nil {
		return fmt.Errorf("%s: %w", checkpointName, err)
	}
	if err := r.list(); err != nil {
		return err
	}
	if err := r.identify(data, mark); err != nil {
		return err
	}
	var synced uint64
	if markErr == nil {
		synced, markErr = parseMark(mark, r.id)
	}
	if errors.Is(markErr, ErrCorrupt) {
		r.found("%s is missing or damaged: nothing shows where the log ended", markName)
		r.Unbounded = true
	} else if markErr != nil {
		return fmt.Errorf("%s: %w", markName, markErr)
	}
	return r.replay(ctx, synced)
}

func (r *Remains) readWhole(name string) ([]byte, error) {
	data, err := disk.ReadFile(r.fs, filepath.Join(r.files.dir, name))
	return data, readFault(err)
}

func (r *Remains) list() error {
	entries, err := r.fs.List(r.files.dir)
	if err != nil {
		return err
	}
	for _, e := range entries {
		r.DiskBytes += e.Size
		if kind, number, ok := parseFileName(e.Name); ok && !e.IsDir {
			r.files.add(fileState{number: number, kind: kind, size: min(e.Size, math.MaxUint32)})
		}
	}
	if r.base == nil {
		return nil
	}
	for _, listed := range r.base.files {
		switch f, name := r.files.byNumber[listed.number], fileName(listed.kind, listed.number); {
		case f == nil || f.kind != listed.kind:
			r.found("%s is missing", name)
			r.files.add(fileState{number: listed.number, kind: listed.kind})
		case f.size < listed.size:
			r.found("%s has %d of its %d bytes", name, f.size, listed.size)
		}
	}
	return nil
}

// identify finds the log's ID, which every frame must have.
func (r *Remains) identify(checkpoint, mark []byte) error {
	var fromFrame uint64
	consider := func(name string, start []byte) error {
		switch h, err := parseFileHeader(start); {
		case errors.Is(err, ErrUnsupported):
			return fmt.Errorf("%s: %w", name, err)
		case err != nil:
		case r.id == 0:
			r.id = h.logID
		case r.id != h.logID:
			r.found("%s is of another copy than the files before it", name)
			r.Unbounded = true
		}
		return nil
	}
	if err := errors.Join(consider(checkpointName, checkpoint), consider(markName, mark)); err != nil {
		return err
	}
	for _, f := range r.files.sorted() {
		start, err := r.read(f, 0, fileHeaderBytes+8)
		if err == nil {
			err = consider(fileName(f.kind, f.number), start)
		}
		if err != nil {
			return err
		}
		if r.id == 0 && len(start) == fileHeaderBytes+8 {
			s := frameScanner{le.Uint64(start[fileHeaderBytes:]), f, r.read}
			if _, header, _ := s.frameAt(fileHeaderBytes); header != nil {
				fromFrame = s.logID
			}
		}
	}
	if r.id == 0 {
		r.id = fromFrame
	}
	if r.id == 0 {
		return fmt.Errorf("no file starts as a log's does: %w", ErrCorrupt)
	}
	return nil
}

// read gives zeros for what the medium has lost, which then fail a checksum like
// any other damage. The bytes are valid until the next call.
func (r *Remains) read(f *file, offset, n int64) ([]byte, error) {
	n = max(0, min(n, f.size-offset))
	r.buf = slices.Grow(r.buf[:0], int(n))[:n]
	if n == 0 {
		return r.buf, nil
	}
	if err := r.files.read(f, r.buf, offset); !errors.Is(err, ErrCorrupt) {
		return r.buf, err
	}
	for rest := r.buf; len(rest) > 0; {
		page := rest[:min(int64(len(rest)), BlockSize-offset%BlockSize)]
		if r.files.read(f, page, offset) != nil {
			clear(page)
		}
		rest, offset = rest[len(page):], offset+int64(len(page))
	}
	return r.buf, nil
}

// frames visits, in order, the frames of one kind of file that come after a checkpoint, or all if that is nil.
func (r *Remains) frames(ctx context.Context, kind fileKind, after *manifest, visit func(*Batch, frame) error) error {
	for _, f := range r.files.sorted() {
		from, ok := tailStart(after, f)
		if f.kind != kind || !ok {
			continue
		}
		err := frameScanner{r.id, f, r.read}.scan(from, func(found frame, header []byte) error {
			b, err := parseBatch(slices.Clone(header), found)
			switch {
			case ctx.Err() != nil:
				return context.Cause(ctx)
			case errors.Is(err, ErrCorrupt):
				return nil
			case err != nil:
				return fmt.Errorf("%s: %w", fileName(f.kind, f.number), err)
			}
			return visit(b, found)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// tailStart returns where the frames that follow a checkpoint begin in a file, if it can have any.
func tailStart(m *manifest, f *file) (offset int64, ok bool) {
	if m == nil || f.number != m.segment {
		return fileHeaderBytes, m == nil || f.number >= m.nextFile
	}
	return m.files[slices.IndexFunc(m.files, func(s fileState) bool { return s.number == f.number })].size, true
}

// replay stops at a tear as recovery does, but goes past whatever is missing of the
// synced frames. In an unbounded log any gap may be among those.
func (r *Remains) replay(ctx context.Context, synced uint64) error {
	err := r.frames(ctx, segmentFile, r.base, func(_ *Batch, f frame) error {
		synced = max(synced, f.synced)
		return nil
	})
	if err != nil {
		return err
	}
	if r.base == nil {
		r.tail = newTimeline(nil, nil) // Rescue replays it again, for the blocks that it is asked for.
	} else {
		r.tail, r.lastFound = newTimeline(r.base, []Extent{{Count: Blocks}}), r.base.index
		r.note(r.base.notes, r.base.index)
	}
	var last frame
	var newest Seq
	torn := false
	err = r.frames(ctx, segmentFile, r.base, func(b *Batch, f frame) error {
		if f.index > synced {
			whole, err := r.isWhole(f)
			torn = torn || !r.Unbounded && (!whole || f.index != max(r.tail.index, synced)+1)
			if !whole || err != nil {
				return err
			}
		}
		if torn || f.index <= r.tail.index {
			return nil
		}
		r.tail.apply(b, f)
		r.note(b.Notes, f.index)
		r.lastFound, last, newest = f.index, f, max(newest, newestStamp(b))
		return nil
	})
	if err == nil && r.base == nil {
		// Compaction may have removed the last segments too.
		err = r.frames(ctx, packFile, nil, func(b *Batch, _ frame) error {
			if newestStamp(b) > newest {
				synced = max(synced, r.lastFound+1)
			}
			return nil
		})
	}
	r.tail.missThrough(synced)
	switch {
	case r.tail.missed > 0 && r.base == nil:
		r.found("%d or more of %d batches are gone, as compaction removes them, and with them any discards that they held", r.tail.missed, r.tail.index)
	case r.tail.missed > 0:
		r.found("%d of the %d batches since the checkpoint are damaged or missing, and were synced", r.tail.missed, r.tail.index-r.base.index)
	}
	if r.tail.index == r.lastFound {
		r.TornBytes = r.bytesAfter(last)
	}
	return err
}

func newestStamp(b *Batch) (newest Seq) {
	for i := range b.Records {
		newest = max(newest, b.Records[i].Stamp)
	}
	return newest
}

func (r *Remains) isWhole(f frame) (bool, error) {
	data, err := r.read(r.files.byNumber[f.at.file], int64(f.dataAt().offset), f.dataBytes)
	return int64(len(data)) == f.dataBytes && plainSum(data) == f.dataSum, err
}

func (r *Remains) bytesAfter(last frame) (bytes int64) {
	for _, f := range r.files.byNumber {
		if from, ok := tailStart(r.base, f); ok && f.kind == segmentFile && f.number >= last.at.file {
			if f.number == last.at.file {
				from = last.end()
			}
			bytes += max(0, f.size-from)
		}
	}
	return bytes
}

func (r *Remains) note(notes []Note, index uint64) {
	r.notes.apply(notes)
	for _, n := range notes {
		r.notedIn[n.Key] = index
	}
}

// Note returns the last value of a note that was found, or nil.
func (r *Remains) Note(key string) []byte { return r.notes.values[key].data }

// Notes is Note for all whose keys start with prefix.
func (r *Remains) Notes(prefix string) []Note { return r.notes.list(prefix) }

// NotedIn returns a number that rises with the batch that last set a note, and
// whether every batch after that one was found.
func (r *Remains) NotedIn(key string) (batch uint64, current bool) {
	return r.notedIn[key], r.notedIn[key] >= r.tail.lastMissed
}

// Revert makes Rescue give the blocks as they were at a pin. It reports false, and
// changes nothing, if no such pin is known.
func (r *Remains) Revert(pin PinID) bool {
	_, known := r.tail.pins[pin]
	if known {
		r.tail.revert(pin)
		r.backTo = append(r.backTo, pin)
	}
	return known
}
