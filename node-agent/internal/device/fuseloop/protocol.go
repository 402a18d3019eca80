package fuseloop

import (
	"encoding/binary"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
)

// This file has the part of <linux/fuse.h> that a file system of one file needs.
//
// What a connection agreed at INIT, and the number of its file, outlive the agent.
// A later release must go on serving connections that this one set up.

var native = binary.NativeEndian

type opcode uint32

const (
	opLookup      opcode = 1
	opForget      opcode = 2
	opGetattr     opcode = 3
	opSetattr     opcode = 4
	opOpen        opcode = 14
	opRead        opcode = 15
	opWrite       opcode = 16
	opStatfs      opcode = 17
	opRelease     opcode = 18
	opFsync       opcode = 20
	opInit        opcode = 26
	opInterrupt   opcode = 36
	opBatchForget opcode = 42
	opFallocate   opcode = 43

	notifyStore  = 4
	notifyResend = 7
)

const (
	majorVersion = 7
	minorVersion = 40

	asyncRead      = 1 << 0
	bigWrites      = 1 << 5
	asyncDirectIO  = 1 << 15
	writebackCache = 1 << 16
	hasMaxPages    = 1 << 22
	extendedInit   = 1 << 30
	hasResend      = 1 << 39

	// With writebackCache the kernel keeps the file's size itself and never asks
	// for it. Otherwise growing a loop device would wait on this very process, and
	// set the size to zero if it were killed. No data is cached: see openFlags.
	initFlags = asyncRead | bigWrites | asyncDirectIO | writebackCache | hasMaxPages | extendedInit

	directIO             = 1 << 0
	parallelDirectWrites = 1 << 6
	openFlags            = directIO | parallelDirectWrites
)

const (
	inHeaderSize  = 40
	outHeaderSize = 16
	// headSize is a request up to where the data of a write starts.
	headSize = inHeaderSize + 40

	maxTransfer = 1 << 20
	// maxBackground bounds the reads and writes that the kernel has in flight.
	maxBackground = 128
	blockSize     = 4096

	rootNode = 1
	fileNode = 2
	// foreverSeconds is how long names and attributes stay valid.
	foreverSeconds = 1 << 32
)

var (
	errMalformed = errors.New("malformed FUSE request")
	errNoResend  = errors.New("this kernel's FUSE cannot resend requests to a restarted server (FUSE_NOTIFY_RESEND, Linux 6.9)")
)

// request is a parsed request. Only I/O has a range, and nothing has checked it.
type request struct {
	opcode         opcode
	unique, node   uint64
	offset, length uint64
	// mode is that of fallocate.
	mode uint32
}

// parse reads a request of total bytes, of which head holds the first.
func parse(head *[headSize]byte, total int) (request, error) {
	if total < inHeaderSize || int64(native.Uint32(head[0:])) != int64(total) {
		return request{}, errMalformed
	}
	r := request{opcode: opcode(native.Uint32(head[4:])), unique: native.Uint64(head[8:]), node: native.Uint64(head[16:])}
	body, fits := head[inHeaderSize:], true
	switch r.opcode {
	case opRead:
		r.offset, r.length = native.Uint64(body[8:]), uint64(native.Uint32(body[16:]))
		fits = total == headSize && r.length <= maxTransfer
	case opWrite:
		r.offset, r.length = native.Uint64(body[8:]), uint64(native.Uint32(body[16:]))
		fits = r.length <= maxTransfer && total == headSize+int(r.length)
	case opFallocate:
		r.offset, r.length, r.mode = native.Uint64(body[8:]), native.Uint64(body[16:]), native.Uint32(body[24:])
		fits = total >= inHeaderSize+32
	}
	if !fits {
		return r, errMalformed
	}
	return r, nil
}

// operation returns what r asks of the volume, or zero if it is not I/O.
func (r request) operation() blockio.Op {
	switch r.opcode {
	case opRead:
		return blockio.Read
	case opWrite:
		return blockio.Write
	case opFsync:
		return blockio.Flush
	case opFallocate:
		return blockio.Zero
	}
	return 0
}

// allowed reports whether I/O may go to a volume of the given size.
func (r request) allowed(sizeBytes int64) bool {
	if r.opcode == opFsync {
		return true
	}
	if r.opcode == opFallocate && r.mode&(unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) == 0 {
		return false
	}
	size := uint64(sizeBytes)
	return r.length > 0 && (r.offset|r.length)%blockio.SectorSize == 0 && r.offset <= size && r.length <= size-r.offset
}

// answer returns the reply to a request that is not I/O. None depends on what came
// before, so a new server needs no state. Some requests take no reply.
func (r request) answer(sizeBytes int64) (body []byte, errno unix.Errno, wanted bool) {
	switch r.opcode {
	case opForget, opBatchForget, opInterrupt:
		// An interrupted request is answered like any other, when it is done.
		return nil, 0, false
	case opLookup:
		// Every name is the file's: only the agent that made the mount can reach it.
		body = words(fileNode, 0, foreverSeconds, foreverSeconds, 0)
		return append(body, attributes(fileNode, sizeBytes)...), 0, true
	case opGetattr, opSetattr:
		return append(words(foreverSeconds, 0), attributes(r.node, sizeBytes)...), 0, true
	case opOpen:
		body = make([]byte, 16)
		native.PutUint32(body[8:], openFlags)
		return body, 0, true
	case opStatfs:
		// Loop takes the granularity of discards from the block size.
		body = make([]byte, 80)
		native.PutUint32(body[40:], blockSize)
		native.PutUint32(body[44:], unix.NAME_MAX)
		native.PutUint32(body[48:], blockSize)
		return body, 0, true
	case opRelease:
		return nil, 0, true
	}
	return nil, unix.ENOSYS, true
}

// attributes encodes a fuse_attr.
func attributes(node uint64, sizeBytes int64) []byte {
	attr := make([]byte, 88)
	native.PutUint64(attr[0:], node)
	mode := uint32(unix.S_IFDIR | 0o700)
	if node == fileNode {
		mode = unix.S_IFREG | 0o600
		native.PutUint64(attr[8:], uint64(sizeBytes))
	}
	native.PutUint32(attr[60:], mode)
	native.PutUint32(attr[64:], 1) // links
	native.PutUint32(attr[80:], blockSize)
	return attr
}

// negotiate returns the reply to the body of INIT.
func negotiate(offer []byte) ([]byte, error) {
	if len(offer) < 20 || native.Uint32(offer[0:]) != majorVersion {
		return nil, errNoResend
	}
	flags := uint64(native.Uint32(offer[12:])) | uint64(native.Uint32(offer[16:]))<<32
	if flags&extendedInit == 0 || flags&hasResend == 0 {
		return nil, errNoResend
	}
	if missing := initFlags &^ flags; missing != 0 {
		return nil, fmt.Errorf("this kernel's FUSE lacks the features %#x", missing)
	}
	body := make([]byte, 64)
	native.PutUint32(body[0:], majorVersion)
	native.PutUint32(body[4:], minorVersion)
	native.PutUint32(body[12:], initFlags)
	native.PutUint16(body[16:], maxBackground)
	native.PutUint16(body[18:], maxBackground) // the threshold of congestion
	native.PutUint32(body[20:], maxTransfer)
	native.PutUint16(body[28:], uint16(maxTransfer/unix.Getpagesize()))
	return body, nil
}

// growth is the body of a notifyStore that extends the file, by storing its last
// byte in a page cache that direct I/O never reads.
func growth(sizeBytes int64) []byte {
	body := append(words(fileNode, uint64(sizeBytes-1), 0), 0)
	native.PutUint32(body[16:], 1)
	return body
}

func words(values ...uint64) (encoded []byte) {
	for _, v := range values {
		encoded = native.AppendUint64(encoded, v)
	}
	return encoded
}

// send writes a reply, whose code is a negated errno, or with unique zero a notification.
func send(fd int, header *[outHeaderSize]byte, unique uint64, code int32, body []byte) error {
	native.PutUint32(header[0:], uint32(outHeaderSize+len(body)))
	native.PutUint32(header[4:], uint32(code))
	native.PutUint64(header[8:], unique)
	_, err := unix.Writev(fd, [][]byte{header[:], body})
	return err
}
