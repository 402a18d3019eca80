package blocklog

import (
	"fmt"
	"hash/crc32"
	"math"
)

// A frame holds one batch:
//
//	 0  u64 log ID
//	 8  u32 CRC32C of (u64 file number<<32 | frame offset) and of the header from byte 12 on
//	12  u32 bytes in the header: all that comes before the data
//	16  u64 index: 1 for a log's first batch, and 0 in a pack
//	24  u64 index of the last frame known to be synced when this one was written
//	32  u32 blocks of data
//	36  u32 CRC32C of the data as it was written
//	40  uvarint number of records, each a uvarint kind and then
//	      Data, repair:       uvarint block, count and stamp, and a u32 sum for each block
//	      Zero, Unfetched:    uvarint block, count and stamp
//	      Pin, Unpin, Revert: uvarint pin
//	    notes (see appendNotes)
//	    zeros, to align the data of a large frame with the file's pages
//	    the data of the records, in their order
//
// The log ID is random and no guest learns it, and the checksum covers the
// frame's place, so neither guest data nor a stale frame passes for a frame.
//
// The sum at 36 only finds tears. The blocks' own sums cannot, because a copy
// of a corrupt block fails its sum on purpose.
const (
	frameFixedBytes = 40

	// MaxBatchBytes bounds a batch's data and, apart from that, all the rest of it.
	MaxBatchBytes = 64 << 20

	// From this size on, padding wastes at most 3% and halves the pages that a
	// random read touches.
	alignedFrameBlocks = 32

	// repair stores a block again. The map takes it only in place of a block
	// with the same stamp and sum.
	repair Kind = 127
)

func (k Kind) hasData() bool  { return k == Data || k == repair }
func (k Kind) hasRange() bool { return k.hasData() || k == Zero || k == Unfetched }
func (k Kind) hasPin() bool   { return k == Pin || k == Unpin || k == Revert }

// place is a position in one of a log's numbered files.
type place struct {
	file   uint32
	offset uint32
}

func (p place) seed() uint64 { return uint64(p.file)<<32 | uint64(p.offset) }

// frame is the fixed part of a frame's header.
type frame struct {
	at            place
	index, synced uint64
	headerBytes   int64
	dataBytes     int64
	dataSum       uint32
}

func (f frame) dataAt() place { return place{f.at.file, f.at.offset + uint32(f.headerBytes)} }
func (f frame) end() int64    { return int64(f.at.offset) + f.headerBytes + f.dataBytes }

// frameEncoder turns batches into frames, reusing its memory.
type frameEncoder struct {
	header  []byte
	vectors [][]byte
}

// encode returns the frame that goes at the end of a file of the given size,
// and the buffers to write there. An empty file gets its header too.
func (e *frameEncoder) encode(h fileHeader, size int64, index, synced uint64, b *Batch) (frame, [][]byte) {
	buf := e.header[:0]
	if size == 0 {
		buf = h.appendTo(buf)
	}
	start := len(buf)
	f := frame{at: place{h.number, uint32(size) + uint32(start)}, index: index, synced: synced}
	e.vectors = append(e.vectors[:0], nil)

	buf = append(buf, make([]byte, frameFixedBytes)...)
	buf = appendUvarints(buf, uint64(len(b.Records)))
	for i := range b.Records {
		r := &b.Records[i]
		if r.Kind.hasPin() {
			buf = appendUvarints(buf, uint64(r.Kind), uint64(r.Pin))
			continue
		}
		buf = appendUvarints(buf, uint64(r.Kind), uint64(r.Block), uint64(r.Count), uint64(r.Stamp))
		if r.Kind.hasData() {
			for _, sum := range r.Sums {
				buf = le.AppendUint32(buf, sum)
			}
			f.dataBytes += int64(len(r.Data))
			f.dataSum = crc32.Update(f.dataSum, castagnoli, r.Data)
			e.vectors = append(e.vectors, r.Data)
		}
	}
	buf = appendNotes(buf, b.Notes)
	if f.dataBytes >= alignedFrameBlocks*BlockSize {
		buf = append(buf, make([]byte, -(size+int64(len(buf)))&(BlockSize-1))...)
	}

	header := buf[start:]
	f.headerBytes = int64(len(header))
	le.PutUint64(header, h.logID)
	le.PutUint32(header[12:], uint32(len(header)))
	le.PutUint64(header[16:], index)
	le.PutUint64(header[24:], synced)
	le.PutUint32(header[32:], uint32(f.dataBytes/BlockSize))
	le.PutUint32(header[36:], f.dataSum)
	le.PutUint32(header[8:], seededSum(f.at.seed(), header[12:]))
	e.header, e.vectors[0] = buf, buf
	return f, e.vectors
}

// forget drops the references to the batch, and memory that only a rare batch needs.
func (e *frameEncoder) forget() {
	clear(e.vectors)
	if cap(e.header) > 64<<10 {
		*e = frameEncoder{}
	}
}

// parseFrameStart reads the fixed part of what may be a frame. Until
// frameIntact agrees, the result is only good for fetching the whole header.
func parseFrameStart(b []byte, logID uint64, at place) (frame, bool) {
	if len(b) < frameFixedBytes || le.Uint64(b) != logID {
		return frame{}, false
	}
	f := frame{
		at:          at,
		headerBytes: int64(le.Uint32(b[12:])),
		index:       le.Uint64(b[16:]),
		synced:      le.Uint64(b[24:]),
		dataBytes:   int64(le.Uint32(b[32:])) * BlockSize,
		dataSum:     le.Uint32(b[36:]),
	}
	return f, f.headerBytes >= frameFixedBytes && f.headerBytes <= MaxBatchBytes+2*BlockSize &&
		f.dataBytes <= MaxBatchBytes && f.end() <= math.MaxUint32
}

func frameIntact(header []byte, at place) bool {
	return le.Uint32(header[8:]) == seededSum(at.seed(), header[12:])
}

// parseBatch returns the records, without Data, and the notes of an intact
// header. The notes' values point into it.
func parseBatch(header []byte, f frame) (*Batch, error) {
	d := decoder{rest: header[frameFixedBytes:]}
	b := &Batch{}
	var blocks Block
	for n := d.count(2); n > 0 && !d.bad; n-- {
		r := Record{Kind: Kind(d.upTo(math.MaxUint8))}
		switch {
		case r.Kind.hasPin():
			r.Pin = PinID(d.uvarint())
		case r.Kind.hasRange():
			r.Block = Block(d.upTo(uint64(Blocks)))
			r.Count = Block(d.upTo(uint64(Blocks - r.Block)))
			r.Stamp = Seq(d.uvarint())
		case !d.bad:
			return nil, fmt.Errorf("record kind %d: %w", r.Kind, ErrUnsupported)
		}
		if r.Kind.hasData() {
			d.require(r.Count <= Block(len(d.rest)/4) && (r.Kind == Data || r.Count == 1))
			if !d.bad {
				r.Sums = make([]uint32, r.Count)
			}
			for i := range r.Sums {
				r.Sums[i] = d.uint32()
			}
			blocks += r.Count
		}
		b.Records = append(b.Records, r)
	}
	b.Notes = parseNotes(&d)
	if d.bad || blocks != Block(f.dataBytes/BlockSize) {
		return nil, fmt.Errorf("malformed frame: %w", ErrCorrupt)
	}
	return b, nil
}
