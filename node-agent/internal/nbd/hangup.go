package nbd

import (
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// hangupProbe tells whether the client has closed a Unix socket, without first
// reading the requests that it left there.
//
// A client that has only stopped writing has not hung up: libnbd does so after
// NBD_CMD_DISC, and then waits for its replies.
type hangupProbe struct {
	socket syscall.RawConn // nil if the connection is no socket
	poll   func(fd uintptr)
	hungUp bool
}

func newHangupProbe(conn net.Conn) *hangupProbe {
	p := new(hangupProbe)
	if socket, ok := conn.(syscall.Conn); ok {
		p.socket, _ = socket.SyscallConn()
	}
	p.poll = func(fd uintptr) {
		// Hangups and errors are reported without being asked for.
		fds := [1]unix.PollFd{{Fd: int32(fd)}}
		_, err := unix.Poll(fds[:], 0)
		p.hungUp = err == nil && fds[0].Revents&(unix.POLLHUP|unix.POLLERR) != 0
	}
	return p
}

func (p *hangupProbe) happened() bool {
	return p.socket != nil && (p.socket.Control(p.poll) != nil || p.hungUp)
}
