// Package nbdproto holds what our NBD client and server share: the protocol's
// numbers and fixed headers. Names follow doc/proto.md in
// github.com/NetworkBlockDevice/nbd. Every integer is big-endian.
package nbdproto

import "encoding/binary"

// The server greets with InitMagic, OptionMagic and 16 bits of handshake flags.
// The client answers with 32 bits of handshake flags, and then sends options.
const (
	InitMagic        = 0x4e42444d41474943 // "NBDMAGIC"
	OptionMagic      = 0x49484156454f5054 // "IHAVEOPT"
	OptionReplyMagic = 0x0003e889045565a9

	GreetingSize          = 18
	OptionHeaderSize      = 16
	OptionReplyHeaderSize = 20

	// MaxString bounds names and messages.
	MaxString = 4096
)

// Handshake flags.
const (
	FlagFixedNewstyle = 1 << 0
	FlagNoZeroes      = 1 << 1
)

// Option is a request made during the handshake.
type Option uint32

// The options.
const (
	OptExportName      Option = 1
	OptAbort           Option = 2
	OptList            Option = 3
	OptInfo            Option = 6
	OptGo              Option = 7
	OptStructuredReply Option = 8
	OptListMetaContext Option = 9
	OptSetMetaContext  Option = 10
)

// OptionReply is the kind of an answer to an option.
type OptionReply uint32

// The answers. Those with the RepError bit may carry a message.
const (
	RepAck         OptionReply = 1
	RepServer      OptionReply = 2
	RepInfo        OptionReply = 3
	RepMetaContext OptionReply = 4

	RepError       OptionReply = 1 << 31
	RepErrUnsup                = RepError | 1
	RepErrInvalid              = RepError | 3
	RepErrUnknown              = RepError | 6
	RepErrShutdown             = RepError | 7
	RepErrTooBig               = RepError | 9
)

// The first 16 bits of a RepInfo say what follows.
const (
	InfoExport    = 0 // size (64), transmission flags (16)
	InfoBlockSize = 3 // minimum (32), preferred (32), maximum (32)
)

// AppendOption encodes: magic (64), option (32), length (32), data.
func AppendOption(dst []byte, option Option, data []byte) []byte {
	dst = binary.BigEndian.AppendUint64(dst, OptionMagic)
	dst = binary.BigEndian.AppendUint32(dst, uint32(option))
	return AppendString(dst, string(data))
}

// AppendOptionReply encodes: magic (64), option (32), kind (32), length (32), data.
func AppendOptionReply(dst []byte, option Option, kind OptionReply, data []byte) []byte {
	dst = binary.BigEndian.AppendUint64(dst, OptionReplyMagic)
	dst = binary.BigEndian.AppendUint32(dst, uint32(option))
	dst = binary.BigEndian.AppendUint32(dst, uint32(kind))
	return AppendString(dst, string(data))
}

// AppendString encodes: length (32), bytes.
func AppendString(dst []byte, s string) []byte {
	return append(binary.BigEndian.AppendUint32(dst, uint32(len(s))), s...)
}
