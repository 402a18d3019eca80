package blocklog

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
)

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// Checksum returns the CRC32C of the address, as 8 little-endian bytes,
// followed by the data. A block read from the wrong place therefore fails it.
func Checksum(b Block, data []byte) uint32 { return seededSum(uint64(b), data) }

func seededSum(seed uint64, data []byte) uint32 {
	// Byte by byte, because a slice handed to crc32 would be allocated.
	crc := ^uint32(0)
	for range 8 {
		crc = castagnoli[byte(crc)^byte(seed)] ^ crc>>8
		seed >>= 8
	}
	return crc32.Update(^crc, castagnoli, data)
}

func plainSum(data []byte) uint32 { return crc32.Checksum(data, castagnoli) }

const (
	formatVersion = 1
	knownFeatures = 0

	fileMagic       = "GDWT"
	fileHeaderBytes = 32
)

// fileKind says what a file of a log holds.
type fileKind uint16

const (
	segmentFile    fileKind = iota + 1 // Frames, one for each batch.
	packFile                           // Frames of the blocks that compaction moved.
	mapFile                            // Pages of the map.
	checkpointFile                     // The root of everything.
	markFile                           // How far the segments were synced.
)

// fileHeader starts every file, and has this layout in every version. All
// fixed-size integers in a log are little-endian.
//
//	 0  "GDWT"
//	 4  u16 version
//	 6  u16 kind
//	 8  u64 feature flags, each of which a reader must know
//	16  u64 log ID
//	24  u32 file number
//	28  u32 CRC32C of the above
//
// Open reads the headers of the checkpoint, the mark and the tail's segments,
// so a release must announce a new format in the checkpoint before it uses it.
type fileHeader struct {
	kind   fileKind
	logID  uint64
	number uint32
}

func (h fileHeader) appendTo(b []byte) []byte {
	start := len(b)
	b = append(b, fileMagic...)
	b = le.AppendUint16(b, formatVersion)
	b = le.AppendUint16(b, uint16(h.kind))
	b = le.AppendUint64(b, knownFeatures)
	b = le.AppendUint64(b, h.logID)
	b = le.AppendUint32(b, h.number)
	return le.AppendUint32(b, plainSum(b[start:]))
}

func parseFileHeader(b []byte) (fileHeader, error) {
	if len(b) < fileHeaderBytes || string(b[:4]) != fileMagic || le.Uint32(b[28:]) != plainSum(b[:28]) {
		return fileHeader{}, fmt.Errorf("file header: %w", ErrCorrupt)
	}
	if version := le.Uint16(b[4:]); version != formatVersion {
		return fileHeader{}, fmt.Errorf("version %d, newest known is %d: %w", version, formatVersion, ErrUnsupported)
	}
	if unknown := le.Uint64(b[8:]) &^ knownFeatures; unknown != 0 {
		return fileHeader{}, fmt.Errorf("feature flags %#x: %w", unknown, ErrUnsupported)
	}
	return fileHeader{kind: fileKind(le.Uint16(b[6:])), logID: le.Uint64(b[16:]), number: le.Uint32(b[24:])}, nil
}
