// Package wire encodes replication messages as the frames of a link.
//
// A frame is the volume's 16-byte ID, a byte for the kind of message, and its
// fields in the order that walk gives, as package codec writes them. A frame does
// not say its version, which is settled once for the link that carries it.
package wire

import (
	"fmt"

	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// Volume is a volume's ID in binary.
type Volume = [16]byte

// Version is a layout of the messages. A release speaks those from Oldest to Newest.
type Version uint16

// Newest rises when a message is added or changed. Oldest rises a release later
// at the soonest, so that a rolling upgrade finds a version in common.
const (
	Oldest = 1
	Newest = 1
)

// betweenSites is the version of whatever a protocol between sites carries. It is
// part of that protocol's own version, and so does not follow Newest.
const betweenSites Version = 1

const headerSize = len(Volume{}) + 1

// kinds makes an empty message of each kind. The indexes are on the wire.
var kinds = [...]func() rep.Message{
	1:  func() rep.Message { return new(rep.Poll) },
	2:  func() rep.Message { return new(rep.Standing) },
	3:  func() rep.Message { return new(rep.Gone) },
	4:  func() rep.Message { return new(rep.Hello) },
	5:  func() rep.Message { return new(rep.Welcome) },
	6:  func() rep.Message { return new(rep.Bye) },
	7:  func() rep.Message { return new(rep.Resign) },
	8:  func() rep.Message { return new(rep.Append) },
	9:  func() rep.Message { return new(rep.Barrier) },
	10: func() rep.Message { return new(rep.Ack) },
	11: func() rep.Message { return new(rep.Fetch) },
	12: func() rep.Message { return new(rep.Blocks) },
	13: func() rep.Message { return new(rep.Level) },
	14: func() rep.Message { return new(rep.WantBlock) },
	15: func() rep.Message { return new(rep.HaveBlock) },
	16: func() rep.Message { return new(rep.Open) },
	17: func() rep.Message { return new(rep.Opened) },
	18: func() rep.Message { return new(rep.Close) },
	19: func() rep.Message { return new(rep.Request) },
	20: func() rep.Message { return new(rep.Reply) },
	21: func() rep.Message { return new(rep.Noted) },
	22: func() rep.Message { return new(rep.Invite) },
	23: func() rep.Message { return new(rep.Claim) },
}

// Encode is Version.Encode for a frame that is relayed to another site.
func Encode(dst []byte, volume Volume, m rep.Message) []byte {
	return betweenSites.Encode(dst, volume, m)
}

// Decode is Version.Decode for a frame that is relayed from another site.
func Decode(frame *buffer.Buffer) (Volume, rep.Message, error) { return betweenSites.Decode(frame) }

// Encode appends a frame to dst.
func (v Version) Encode(dst []byte, volume Volume, m rep.Message) []byte {
	start := len(dst)
	w := walker{Codec: codec.Encoder(append(append(dst, volume[:]...), 0)), version: v}
	kind := w.walk(m)
	dst = w.Encoded()
	dst[start+headerSize-1] = kind
	return dst
}

// Decode parses a frame and checks every field against its limits. The message
// points into the frame, which the caller releases once it has been handled; the
// Data of a Request or Reply is a reference of its own.
func (v Version) Decode(frame *buffer.Buffer) (Volume, rep.Message, error) {
	if v < Oldest || v > Newest {
		return Volume{}, nil, fmt.Errorf("wire version %d, and this release speaks %d to %d", v, Oldest, Newest)
	}
	b := frame.B
	if len(b) < headerSize {
		return Volume{}, nil, fmt.Errorf("%w: frame of %d bytes", codec.ErrMalformed, len(b))
	}
	kind := int(b[headerSize-1])
	if kind >= len(kinds) || kinds[kind] == nil {
		return Volume{}, nil, fmt.Errorf("%w: unknown message kind %d", codec.ErrMalformed, kind)
	}
	m := kinds[kind]()
	w := walker{Codec: codec.Decoder(b[headerSize:]), version: v, frame: frame}
	w.walk(m)
	if err := w.Finish(); err != nil {
		return Volume{}, nil, fmt.Errorf("decode %T in version %d: %w", m, w.version, err)
	}
	return Volume(b), m, nil
}
