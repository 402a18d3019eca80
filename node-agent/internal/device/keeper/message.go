package keeper

import (
	"bytes"
	"errors"
	"fmt"
	"net"

	"golang.org/x/sys/unix"
)

// A message is one packet: magic (4 bytes), version (1), kind (1), and for hold
// a name of up to 255 bytes with one descriptor attached. The first five bytes
// mean the same in every version.
//
//	agent: hello      keeper: hold for each descriptor that it has, then done
//	agent: hold       keeper: done
//	agent: shutdown   keeper: done, its promise to wait for the next agent
const (
	magic      = "GWKP"
	version    = 1
	headerSize = len(magic) + 2
	maxName    = 255
)

type kind uint8

const (
	hello kind = iota + 1
	hold
	done
)

var (
	errVersion   = errors.New("unknown version of the keeper protocol")
	errMalformed = errors.New("malformed keeper message")
)

type message struct {
	kind kind
	name string
	fd   int
}

func (m message) encode() []byte {
	return append(append([]byte(magic), version, byte(m.kind)), m.name...)
}

func decode(packet []byte) (message, error) {
	rest, ok := bytes.CutPrefix(packet, []byte(magic))
	if !ok || len(rest) == 0 {
		return message{}, errMalformed
	}
	if rest[0] != version {
		return message{}, fmt.Errorf("%w: the other side speaks %d and this one %d", errVersion, rest[0], version)
	}
	if len(packet) < headerSize || len(packet) > headerSize+maxName {
		return message{}, errMalformed
	}
	m := message{kind: kind(rest[1]), name: string(rest[2:])}
	if m.kind < hello || m.kind > done || (m.kind == hold) != (m.name != "") {
		return message{}, errMalformed
	}
	return m, nil
}

func send(conn *net.UnixConn, m message) error {
	var rights []byte
	if m.kind == hold {
		rights = unix.UnixRights(m.fd)
	}
	_, _, err := conn.WriteMsgUnix(m.encode(), rights, nil)
	return err
}

// receive gives the caller the descriptor of a hold, and closes any other.
func receive(conn *net.UnixConn) (message, error) {
	// The spare byte shows a name that is too long.
	packet, control := make([]byte, headerSize+maxName+1), make([]byte, unix.CmsgSpace(4))
	n, controlSize, flags, _, err := conn.ReadMsgUnix(packet, control)
	if err != nil {
		return message{}, err
	}
	var fds []int
	if parts, _ := unix.ParseSocketControlMessage(control[:controlSize]); len(parts) > 0 {
		fds, _ = unix.ParseUnixRights(&parts[0])
	}
	m, err := decode(packet[:n])
	switch {
	case err != nil:
	case flags&unix.MSG_CTRUNC != 0:
		err = errors.New("the kernel dropped a descriptor in transit: check the limit on open files")
	case m.kind == hold && len(fds) == 1:
		m.fd = fds[0]
		return m, nil
	case m.kind == hold || len(fds) > 0:
		err = errMalformed
	}
	for _, fd := range fds {
		unix.Close(fd)
	}
	return m, err
}

// expect receives a message that carries no descriptor.
func expect(conn *net.UnixConn, want kind) error {
	m, err := receive(conn)
	if err != nil || m.kind == want {
		return err
	}
	if m.kind == hold {
		unix.Close(m.fd)
	}
	return errMalformed
}
