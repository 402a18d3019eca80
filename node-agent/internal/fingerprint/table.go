package fingerprint

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"math/bits"
	"slices"
)

// A table is a hash table that never changes, in pages. A print's first 8 bytes,
// as a fraction of 2^64, give its page, so a look-up reads one. A page is the
// CRC-32C of its other bytes, the count of its entries (16 bits), and the entries:
// a print and its unit's sector (40 bits). Numbers are big-endian. Whoever stores
// a table gives it a version.
const (
	// PageSize divides a table's length.
	PageSize = 4096

	pageHeaderBytes = 6
	entryBytes      = len(Print{}) + 5
	pageEntries     = (PageSize - pageHeaderBytes) / entryBytes
	// meanEntries is four standard deviations below what fits. What does not is left out.
	meanEntries = 144
	// maxRepeats is how many places of one print are kept: a spare, for when one is overwritten.
	maxRepeats = 2
)

// ErrDamaged means that a page is not as it was written.
var ErrDamaged = errors.New("a page of fingerprints is damaged")

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Entry says where a whole unit is.
type Entry struct {
	Print  Print
	Offset int64
}

func (p Print) page(pages int) int {
	page, _ := bits.Mul64(binary.BigEndian.Uint64(p[:]), uint64(pages))
	return int(page)
}

type page []byte

func (p page) count() int { return int(binary.BigEndian.Uint16(p[4:])) }

func (p page) entry(i int) []byte { return p[pageHeaderBytes+i*entryBytes:][:entryBytes] }

func (p page) offset(i int) int64 {
	sector := p.entry(i)[len(Print{}):]
	return (int64(sector[0])<<32 | int64(binary.BigEndian.Uint32(sector[1:]))) * SectorSize
}

func (p page) check() error {
	if binary.BigEndian.Uint32(p) != crc32.Checksum(p[4:], castagnoli) || p.count() > pageEntries {
		return ErrDamaged
	}
	return nil
}

// index returns the first entry for a print, from that one on, or -1.
func (p page) index(wanted Print, from int) int {
	// The last bytes, as the first are alike within a page.
	tail := binary.LittleEndian.Uint64(wanted[8:])
	for i, n := from, p.count(); i < n; i++ {
		if e := p.entry(i); binary.LittleEndian.Uint64(e[8:]) == tail && Print(e) == wanted {
			return i
		}
	}
	return -1
}

func (p page) add(e Entry) {
	n, repeats := p.count(), 0
	for i := p.index(e.Print, 0); i >= 0; i = p.index(e.Print, i+1) {
		repeats++
	}
	if n == pageEntries || repeats == maxRepeats {
		return
	}
	entry, sector := p.entry(n), e.Offset/SectorSize
	copy(entry, e.Print[:])
	entry[len(e.Print)] = byte(sector >> 32)
	binary.BigEndian.PutUint32(entry[len(e.Print)+1:], uint32(sector))
	binary.BigEndian.PutUint16(p[4:], uint16(n+1))
}

// AppendTable encodes entries as a table.
func AppendTable(dst []byte, entries []Entry) []byte {
	pages := (len(entries) + meanEntries - 1) / meanEntries
	dst = append(dst, make([]byte, pages*PageSize)...)
	table := dst[len(dst)-pages*PageSize:]
	for _, e := range entries {
		page(table[e.Print.page(pages)*PageSize:][:PageSize]).add(e)
	}
	for p := range slices.Chunk(table, PageSize) {
		binary.BigEndian.PutUint32(p, crc32.Checksum(p[4:], castagnoli))
	}
	return dst
}

// Entries decodes a table.
func Entries(table []byte) ([]Entry, error) {
	if len(table)%PageSize != 0 {
		return nil, ErrDamaged
	}
	entries := make([]Entry, 0, len(table)/PageSize*meanEntries)
	for p := range slices.Chunk(page(table), PageSize) {
		if err := p.check(); err != nil {
			return nil, err
		}
		for i := range p.count() {
			entries = append(entries, Entry{Print(p.entry(i)), p.offset(i)})
		}
	}
	return entries, nil
}
