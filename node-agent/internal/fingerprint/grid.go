package fingerprint

import (
	"bytes"
	"context"
	"encoding/binary"
	"slices"

	"github.com/godwit-storage/godwit/internal/diskimage"
)

// maxPartitions bounds what is read of a table, and of a chain of logical partitions.
const maxPartitions = 128

// Grid says where a disk is cut into units. They follow each other from offset 0,
// and begin anew at each of these ascending offsets, so that a file system's blocks
// are units wherever its partition starts. An aligned disk has none.
type Grid []int64

// Start returns where the unit that holds a byte begins.
func (g Grid) Start(offset int64) int64 {
	var origin int64
	if i, _ := slices.BinarySearch(g, offset+1); i > 0 {
		origin = g[i-1]
	}
	return offset - (offset-origin)%UnitSize
}

// End returns where the unit that holds a byte ends.
func (g Grid) End(offset int64) int64 {
	end := g.Start(offset) + UnitSize
	if i, _ := slices.BinarySearch(g, offset+1); i < len(g) {
		return min(end, g[i])
	}
	return end
}

// GridOf reads an image's MBR or GPT. The guest wrote that, and a wrong grid only
// finds fewer duplicates, so what is unreadable or makes no sense is passed over.
func GridOf(ctx context.Context, image diskimage.Image) (g Grid) {
	d := &disk{ctx, Reader{Image: image}}
	starts := d.partitions()
	slices.Sort(starts)
	for _, sector := range starts {
		if d.holds(sector) && g.Start(int64(sector)*SectorSize) != int64(sector)*SectorSize {
			g = append(g, int64(sector)*SectorSize)
		}
	}
	return g
}

type disk struct {
	ctx    context.Context
	reader Reader
}

func (d *disk) holds(sector uint64) bool { return sector < uint64(d.reader.Image.Size()/SectorSize) }

// read returns zeros for what cannot be read.
func (d *disk) read(sector uint64, length int64) []byte {
	if d.holds(sector) {
		from := int64(sector) * SectorSize
		if b, err := d.reader.Range(d.ctx, from, from+length); err == nil {
			return bytes.Clone(b)
		}
	}
	return make([]byte, length)
}

type bootEntry struct {
	kind  byte
	first uint64
}

func (e bootEntry) extended() bool { return e.kind == 0x05 || e.kind == 0x0f || e.kind == 0x85 }

// bootRecord returns the used entries of an MBR, or of a logical partition's record.
func (d *disk) bootRecord(sector uint64) (entries []bootEntry) {
	record := d.read(sector, SectorSize)
	if record[510] != 0x55 || record[511] != 0xaa {
		return nil
	}
	for e := range slices.Chunk(record[446:510], 16) {
		if e[0]&0x7f != 0 {
			return nil // a file system's boot code
		}
		if e[4] != 0 {
			entries = append(entries, bootEntry{e[4], uint64(binary.LittleEndian.Uint32(e[8:]))})
		}
	}
	return entries
}

// partitions returns their first sectors.
func (d *disk) partitions() (starts []uint64) {
	for _, e := range d.bootRecord(0) {
		switch {
		case e.kind == 0xee:
			return d.guidPartitions()
		case e.extended():
			starts = append(starts, d.logicalPartitions(e.first)...)
		default:
			starts = append(starts, e.first)
		}
	}
	return starts
}

// logicalPartitions follows a chain of records. Each counts its partition from
// itself, and the next record from the first.
func (d *disk) logicalPartitions(first uint64) (starts []uint64) {
	at := first
	for range maxPartitions {
		next := at
		for _, e := range d.bootRecord(at) {
			if e.extended() {
				next = first + e.first
			} else {
				starts = append(starts, at+e.first)
			}
		}
		if next == at {
			break
		}
		at = next
	}
	return starts
}

func (d *disk) guidPartitions() (starts []uint64) {
	header := d.read(1, SectorSize)
	count, size := min(binary.LittleEndian.Uint32(header[80:]), maxPartitions), binary.LittleEndian.Uint32(header[84:])
	if string(header[:8]) != "EFI PART" || size < 128 || size > UnitSize {
		return nil
	}
	for e := range slices.Chunk(d.read(binary.LittleEndian.Uint64(header[72:]), int64(count*size)), int(size)) {
		if !IsZero(e[:16]) {
			starts = append(starts, binary.LittleEndian.Uint64(e[32:]))
		}
	}
	return starts
}
