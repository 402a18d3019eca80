package link

import (
	"encoding/binary"
	"fmt"
	"io"
)

const (
	preambleMagic = "GODWITLK"
	preambleSize  = 22
	maxFeatures   = 1024
)

var be = binary.BigEndian

// preamble is the first thing that each end sends after TLS. Its layout is the
// same in every version, and like all integers on a link is big-endian:
//
//	magic (8 bytes), oldest version (16 bits), newest version (16),
//	incarnation (64), length of features (16), features
type preamble struct {
	oldest, newest uint16
	// incarnation is random for each Mesh, and so tells a restart from a second dial.
	incarnation uint64
	// features lists, with commas, what the sender supports. The receiver must
	// support each that does not end in "?". They are words and not bits so that
	// an older node can say which it lacks.
	features string
}

func (p preamble) encode() []byte {
	dst := []byte(preambleMagic)
	dst = be.AppendUint16(dst, p.oldest)
	dst = be.AppendUint16(dst, p.newest)
	dst = be.AppendUint64(dst, p.incarnation)
	dst = be.AppendUint16(dst, uint16(len(p.features)))
	return append(dst, p.features...)
}

func readPreamble(in io.Reader) (preamble, error) {
	var b [preambleSize]byte
	if _, err := io.ReadFull(in, b[:]); err != nil {
		return preamble{}, err
	}
	length := be.Uint16(b[20:])
	if string(b[:8]) != preambleMagic || length > maxFeatures {
		return preamble{}, fmt.Errorf("not a Godwit link: it begins %q", b)
	}
	features := make([]byte, length)
	if _, err := io.ReadFull(in, features); err != nil {
		return preamble{}, err
	}
	return preamble{oldest: be.Uint16(b[8:]), newest: be.Uint16(b[10:]), incarnation: be.Uint64(b[12:]), features: string(features)}, nil
}
