package dedup

import (
	"encoding/binary"
	"fmt"

	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	"github.com/godwit-storage/godwit/node-agent/internal/fingerprint"
)

// A frame is a message's kind (8 bits), its length (24 bits, big-endian), and its
// fields as package codec writes them. Each side begins with hello.
//
// The sender cuts the image into offers, in order. The receiver answers each with
// a want. Unless that is empty the sender sends data, or withheld in a dry run.
// The receiver stores the offer's stretch, and sends an ack. If units that it did
// not want turn out not to be there, it sends again, and gets a refill. Nobody
// waits for an answer, within the two windows.
const (
	version = 1

	// offerUnits is the most units in an offer.
	offerUnits = 512
	// windowOffers may be without their ack: 1 GiB of data, so that the link has
	// something to carry while the receiver copies a long stretch that it has.
	windowOffers = 512
	// windowBytes of data messages may be without their ack.
	windowBytes = 32 << 20
	// historyBytes is the window of the zstd stream.
	historyBytes = 32 << 20

	headerBytes   = 4
	maxFrameBytes = offerUnits*unitSize + 64<<10
	// maxSectors is far more than a volume has, and leaves room for sums.
	maxSectors = 1 << 40
)

type message interface{ walk(*codec.Codec) }

// hello says what is to be copied. Its version comes first in every version.
type hello struct {
	version    uint8
	size, from int64
	dry        bool
}

// offer describes the stretch after the last offer's.
type offer struct {
	runs []run
	// zeros end the stretch, in sectors.
	zeros  int64
	prints []byte
}

// run is sectors of zeros, and then sectors that are cut into units from their start.
type run struct{ zeros, data int64 }

// want picks the units to send of the oldest offer that had no want yet.
type want struct{ units bitmap }

// data continues the zstd stream, which may have several frames, with the wanted units, short ones filled up with zeros.
type data struct{ packed []byte }

// withheld says how long the data would have been.
type withheld struct{ length int64 }

// again picks more units of an offer, counted from 0.
type again struct {
	offer int64
	units bitmap
}

// refill answers the oldest again with a zstd frame of its own, so it can overtake data.
type refill struct{ packed []byte }

// ack says that the oldest offer without one is stored.
type ack struct{}

func (m *hello) walk(c *codec.Codec) {
	codec.Uint(c, &m.version)
	codec.Uint(c, &m.size)
	codec.Uint(c, &m.from)
	c.Bool(&m.dry)
}

func (m *offer) walk(c *codec.Codec) {
	for i := range codec.List(c, &m.runs, offerUnits) {
		r := &m.runs[i]
		codec.Uint(c, &r.zeros)
		codec.Uint(c, &r.data)
		c.Require(r.zeros <= maxSectors && r.data > 0 && r.data <= maxSectors, "run out of range")
	}
	codec.Uint(c, &m.zeros)
	c.Bytes(&m.prints)
	c.Require(m.zeros <= maxSectors && len(m.prints) <= offerUnits*len(fingerprint.Print{}), "offer too long")
}

func (m *want) walk(c *codec.Codec)   { m.units.walk(c) }
func (m *data) walk(c *codec.Codec)   { c.Bytes(&m.packed) }
func (m *refill) walk(c *codec.Codec) { c.Bytes(&m.packed) }
func (m *ack) walk(*codec.Codec)      {}

func (m *withheld) walk(c *codec.Codec) {
	codec.Uint(c, &m.length)
	c.Require(m.length <= maxFrameBytes, "length out of range")
}

func (m *again) walk(c *codec.Codec) {
	codec.Uint(c, &m.offer)
	m.units.walk(c)
}

func kindOf(m message) byte {
	switch m.(type) {
	case *hello:
		return 1
	case *offer:
		return 2
	case *want:
		return 3
	case *data:
		return 4
	case *withheld:
		return 5
	case *again:
		return 6
	case *refill:
		return 7
	}
	return 8
}

// bitmap is a set of an offer's units, lowest bit first. The empty one has no bytes.
type bitmap []byte

func (b *bitmap) walk(c *codec.Codec) {
	c.Bytes((*[]byte)(b))
	c.Require(len(*b) <= offerUnits/8, "bitmap too long")
}

func (b *bitmap) set(i int) {
	for len(*b) <= i/8 {
		*b = append(*b, 0)
	}
	(*b)[i/8] |= 1 << (i % 8)
}

func (b bitmap) has(i int) bool { return i/8 < len(b) && b[i/8]&(1<<(i%8)) != 0 }

// stretch is the part of the image that one offer covers, up to the byte at end.
type stretch struct {
	units []fingerprint.Unit
	end   int64
}

func (s *stretch) pick(b bitmap) (units []fingerprint.Unit) {
	for i, u := range s.units {
		if b.has(i) {
			units = append(units, u)
		}
	}
	return units
}

// offer describes a stretch that begins at an offset.
func (s *stretch) offer(at int64) *offer {
	m := &offer{}
	for i, u := range s.units {
		if i == 0 || u.Offset != at || s.units[i-1].Length < unitSize {
			m.runs = append(m.runs, run{zeros: (u.Offset - at) / fingerprint.SectorSize})
		}
		m.runs[len(m.runs)-1].data += u.Length / fingerprint.SectorSize
		m.prints, at = append(m.prints, u.Print[:]...), u.End()
	}
	m.zeros = (s.end - at) / fingerprint.SectorSize
	return m
}

// stretch is the inverse of offer, within an image of that size.
func (m *offer) stretch(start, size int64) (s stretch, err error) {
	const printBytes = len(fingerprint.Print{})
	at, prints := start, m.prints
	s.units = make([]fingerprint.Unit, 0, len(prints)/printBytes)
	for _, r := range m.runs {
		at += r.zeros * fingerprint.SectorSize
		for end := at + r.data*fingerprint.SectorSize; at < end; prints = prints[printBytes:] {
			if len(prints) < printBytes {
				return s, malformed("an offer has too few fingerprints")
			}
			u := fingerprint.Unit{Offset: at, Length: min(end-at, unitSize), Print: fingerprint.Print(prints)}
			s.units, at = append(s.units, u), u.End()
		}
	}
	s.end = at + m.zeros*fingerprint.SectorSize
	if len(prints) > 0 || s.end > size || s.end < size && s.end/blockSize == start/blockSize {
		return s, malformed("an offer does not fit the image")
	}
	return s, nil
}

func malformed(problem string) error { return fmt.Errorf("%w: %s", codec.ErrMalformed, problem) }

func unexpected(m message) error { return malformed(fmt.Sprintf("%T out of turn", m)) }

func frameOf(m message) []byte {
	c := codec.Encoder(make([]byte, headerBytes))
	m.walk(&c)
	frame := c.Encoded()
	binary.BigEndian.PutUint32(frame, uint32(kindOf(m))<<24|uint32(len(frame)-headerBytes))
	return frame
}
