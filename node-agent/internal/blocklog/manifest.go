package blocklog

import (
	"fmt"
	"math"
	"slices"
)

// manifest is the contents of the checkpoint file: the whole state of a log
// after one frame. Its integers are uvarints.
//
//	file header
//	index of that frame
//	number of the segment that the next frame may follow in, or 0
//	next file number: segments from this one on hold only later frames
//	number of files, in ascending order, each: number, kind, size, live bytes
//	number of layers, oldest first, each: 1 if pinned or 0, pin, changed blocks, root
//	number of subtrees in the trash, each: level, entry
//	notes (see appendNotes)
//	u32 CRC32C of the above
//
// A root or an entry is encoded as a page of one entry (see appendPage).
type manifest struct {
	logID    uint64
	index    uint64
	segment  uint32
	nextFile uint32
	files    []fileState
	layers   []layer
	trash    []subtree
	notes    []Note
}

func (m *manifest) encode() []byte {
	b := fileHeader{kind: checkpointFile, logID: m.logID}.appendTo(nil)
	b = appendUvarints(b, m.index, uint64(m.segment), uint64(m.nextFile), uint64(len(m.files)))
	for _, f := range m.files {
		b = appendUvarints(b, uint64(f.number), uint64(f.kind), uint64(f.size), uint64(f.live))
	}
	b = appendUvarints(b, uint64(len(m.layers)))
	for _, y := range m.layers {
		var pinned uint64
		if y.pinned {
			pinned = 1
		}
		b = appendPage(appendUvarints(b, pinned, uint64(y.pin), uint64(y.changed)), []entry{y.root})
	}
	b = appendUvarints(b, uint64(len(m.trash)))
	for _, t := range m.trash {
		b = appendPage(appendUvarints(b, uint64(t.level)), []entry{t.entry})
	}
	b = appendNotes(b, m.notes)
	return le.AppendUint32(b, plainSum(b))
}

func parseManifest(b []byte) (*manifest, error) {
	h, err := parseFileHeader(b)
	if err != nil {
		return nil, err
	}
	end := len(b) - 4
	if h.kind != checkpointFile || end < fileHeaderBytes || le.Uint32(b[end:]) != plainSum(b[:end]) {
		return nil, fmt.Errorf("wrong checksum: %w", ErrCorrupt)
	}
	d := &decoder{rest: b[fileHeaderBytes:end]}
	m := &manifest{logID: h.logID, index: d.uvarint()}
	m.segment, m.nextFile = uint32(d.upTo(math.MaxUint32)), uint32(d.upTo(math.MaxUint32))
	m.parseFiles(d)
	for n := d.count(4); n > 0 && !d.bad; n-- {
		y := layer{pinned: d.upTo(1) == 1, pin: PinID(d.uvarint()), changed: Block(d.upTo(uint64(Blocks)))}
		y.root = parseEntry(d, rootLevel)
		m.layers = append(m.layers, y)
	}
	d.require(len(m.layers) > 0 && !m.layers[len(m.layers)-1].pinned)
	for n := d.count(2); n > 0 && !d.bad; n-- {
		t := subtree{level: int(d.upTo(rootLevel))}
		t.entry = parseEntry(d, t.level)
		d.require(t.kind == branch)
		m.trash = append(m.trash, t)
	}
	m.notes = parseNotes(d)
	if d.bad || len(d.rest) > 0 {
		return nil, fmt.Errorf("malformed checkpoint: %w", ErrCorrupt)
	}
	return m, nil
}

func (m *manifest) parseFiles(d *decoder) {
	var previous uint32
	for n := d.count(4); n > 0 && !d.bad; n-- {
		f := fileState{number: uint32(d.upTo(math.MaxUint32)), kind: fileKind(d.upTo(uint64(mapFile)))}
		f.size = int64(d.upTo(math.MaxUint32))
		f.live = int64(d.upTo(uint64(f.size)))
		d.require(f.number > previous && f.kind >= segmentFile && (f.kind != segmentFile || f.number < m.nextFile))
		previous = f.number
		m.files = append(m.files, f)
	}
	listed := func(f fileState) bool { return f.number == m.segment && f.kind == segmentFile }
	d.require(m.nextFile > 0 && (m.segment == 0 || slices.ContainsFunc(m.files, listed)))
}

func parseEntry(d *decoder, level int) entry {
	var e [1]entry
	parseEntries(d, e[:], level)
	return e[0]
}
