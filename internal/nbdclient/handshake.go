package nbdclient

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"syscall"

	"github.com/godwit-storage/godwit/internal/nbdproto"
)

const (
	// defaultMaxPayload is what the protocol expects every server to accept.
	defaultMaxPayload = 32 << 20
	maxOptionReply    = 2 * nbdproto.MaxString
)

var be = binary.BigEndian

type exportInfo struct {
	size       int64
	flags      uint16
	maxPayload int64
}

// handshake selects an export with NBD_OPT_GO. It leaves structured replies
// off, so that every request has exactly one reply of known length.
func handshake(in io.Reader, out io.Writer, export string) (exportInfo, error) {
	var greeting [nbdproto.GreetingSize]byte
	if _, err := io.ReadFull(in, greeting[:]); err != nil {
		return exportInfo{}, disconnected(err)
	}
	if be.Uint64(greeting[:]) != nbdproto.InitMagic || be.Uint64(greeting[8:]) != nbdproto.OptionMagic ||
		be.Uint16(greeting[16:])&nbdproto.FlagFixedNewstyle == 0 {
		return exportInfo{}, errors.New("the server does not speak fixed newstyle NBD")
	}

	// NBD_OPT_GO carries the name, a count of wanted facts (16), and each one's type (16).
	data := be.AppendUint16(be.AppendUint16(nbdproto.AppendString(nil, export), 1), nbdproto.InfoBlockSize)
	clientFlags := be.AppendUint32(nil, nbdproto.FlagFixedNewstyle)
	if _, err := out.Write(nbdproto.AppendOption(clientFlags, nbdproto.OptGo, data)); err != nil {
		return exportInfo{}, disconnected(err)
	}

	info := exportInfo{size: -1, maxPayload: defaultMaxPayload}
	for {
		kind, data, err := readOptionReply(in)
		switch {
		case err != nil:
			return exportInfo{}, err
		case kind == nbdproto.RepInfo:
			info.learn(data)
		case kind != nbdproto.RepAck:
			return exportInfo{}, refusal(kind, data)
		case info.size < 0 || info.maxPayload == 0:
			return exportInfo{}, errors.New("the server gave no usable size for the export or its blocks")
		default:
			return info, nil
		}
	}
}

func readOptionReply(in io.Reader) (nbdproto.OptionReply, []byte, error) {
	var header [nbdproto.OptionReplyHeaderSize]byte
	if _, err := io.ReadFull(in, header[:]); err != nil {
		return 0, nil, disconnected(err)
	}
	length := be.Uint32(header[16:])
	if be.Uint64(header[:]) != nbdproto.OptionReplyMagic || nbdproto.Option(be.Uint32(header[8:])) != nbdproto.OptGo ||
		length > maxOptionReply {
		return 0, nil, fmt.Errorf("malformed option reply %x", header)
	}
	data := make([]byte, length)
	if _, err := io.ReadFull(in, data); err != nil {
		return 0, nil, disconnected(err)
	}
	return nbdproto.OptionReply(be.Uint32(header[12:])), data, nil
}

// learn ignores what it does not understand, as the protocol requires.
func (e *exportInfo) learn(data []byte) {
	switch {
	case len(data) == 12 && be.Uint16(data) == nbdproto.InfoExport:
		e.size, e.flags = int64(be.Uint64(data[2:])), be.Uint16(data[10:])
	case len(data) == 14 && be.Uint16(data) == nbdproto.InfoBlockSize:
		e.maxPayload = min(int64(be.Uint32(data[10:])), defaultMaxPayload)
	}
}

func refusal(kind nbdproto.OptionReply, message []byte) error {
	errno := syscall.EPROTO
	switch kind {
	case nbdproto.RepErrUnknown:
		errno = syscall.ENOENT
	case nbdproto.RepErrShutdown:
		errno = syscall.ESHUTDOWN
	}
	return fmt.Errorf("the server answered %#x %q: %w", uint32(kind), message, errno)
}
