package blockindex

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"

	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	"github.com/godwit-storage/godwit/node-agent/internal/fingerprint"
)

// An image's folder has a file for each zone that has had data, named by its
// number. The file is a header page and a fingerprint table of the units that begin
// in the zone. The header is the magic, the version (8 bits), the CRC-32 of the
// rest of the page and the length of the fields (32 and 16 bits, big-endian), and
// the fields as package codec writes them.
const (
	magic   = "GodwitIx"
	version = 1

	sumAt    = len(magic) + 1
	fieldsAt = sumAt + 6

	zoneBytes = 1 << 30
	// maxFileBytes is well above the 7 MiB of a full zone.
	maxFileBytes = 16 << 20
)

// header says which state of the image a zone's table shows.
type header struct {
	// position is a volume's mark. A checkpoint has none.
	position []byte
	// shape is a checksum of how the zone was cut into units.
	shape uint32
}

func (h *header) walk(c *codec.Codec) {
	c.Bytes(&h.position)
	c.Uint32(&h.shape)
}

func shapeOf(grid fingerprint.Grid, end int64) uint32 {
	b := binary.BigEndian.AppendUint64(nil, uint64(end))
	for _, start := range grid {
		b = binary.BigEndian.AppendUint64(b, uint64(start))
	}
	return crc32.ChecksumIEEE(b)
}

func encodeZone(h header, entries []fingerprint.Entry) []byte {
	c := codec.Encoder(nil)
	h.walk(&c)
	page := make([]byte, fingerprint.PageSize)
	copy(page, magic)
	page[len(magic)] = version
	binary.BigEndian.PutUint16(page[sumAt+4:], uint16(copy(page[fieldsAt:], c.Encoded())))
	binary.BigEndian.PutUint32(page[sumAt:], crc32.ChecksumIEEE(page[sumAt+4:]))
	return fingerprint.AppendTable(page, entries)
}

func decodeHeader(file []byte) (h header, err error) {
	if len(file) < fingerprint.PageSize || !bytes.HasPrefix(file, []byte(magic)) {
		return h, fingerprint.ErrDamaged
	}
	page := file[:fingerprint.PageSize]
	if page[len(magic)] != version {
		return h, fmt.Errorf("the index has version %d, and this release knows %d", page[len(magic)], version)
	}
	end := fieldsAt + int(binary.BigEndian.Uint16(page[sumAt+4:]))
	if binary.BigEndian.Uint32(page[sumAt:]) != crc32.ChecksumIEEE(page[sumAt+4:]) || end > len(page) {
		return h, fingerprint.ErrDamaged
	}
	c := codec.Decoder(bytes.Clone(page[fieldsAt:end]))
	h.walk(&c)
	return h, c.Finish()
}

func decodeZone(file []byte) (header, []fingerprint.Entry, error) {
	h, err := decodeHeader(file)
	if err != nil {
		return h, nil, err
	}
	entries, err := fingerprint.Entries(file[fingerprint.PageSize:])
	return h, entries, err
}
