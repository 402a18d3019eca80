package blocklog

import "encoding/binary"

// decoder reads fields from untrusted bytes. After the first fault it returns
// zeros, so a parser checks bad once, at its end.
type decoder struct {
	rest []byte
	bad  bool
}

func (d *decoder) require(ok bool) {
	if !ok {
		d.rest, d.bad = nil, true
	}
}

func (d *decoder) uvarint() uint64 {
	v, n := binary.Uvarint(d.rest)
	if d.require(n > 0); d.bad {
		return 0
	}
	d.rest = d.rest[n:]
	return v
}

func (d *decoder) varint() int64 {
	v := d.uvarint()
	return int64(v>>1) ^ -int64(v&1)
}

// upTo reads a uvarint of at most limit.
func (d *decoder) upTo(limit uint64) uint64 {
	v := d.uvarint()
	if d.require(v <= limit); d.bad {
		return 0
	}
	return v
}

// count reads the length of a list whose items take at least itemBytes each.
func (d *decoder) count(itemBytes int) int { return int(d.upTo(uint64(len(d.rest) / itemBytes))) }

func (d *decoder) bytes(n int) []byte {
	if d.require(n <= len(d.rest)); d.bad {
		return nil
	}
	b := d.rest[:n:n]
	d.rest = d.rest[n:]
	return b
}

func (d *decoder) uint32() uint32 {
	if b := d.bytes(4); b != nil {
		return le.Uint32(b)
	}
	return 0
}

func appendUvarints(b []byte, values ...uint64) []byte {
	for _, v := range values {
		b = binary.AppendUvarint(b, v)
	}
	return b
}
