// Package descriptor tells whether a descriptor's other end is there, without reading from it.
package descriptor

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// Ended reports whether the other end is gone for good. For /dev/fuse, that is
// when the mount is gone or the connection was aborted.
func Ended(fd int) bool {
	// Hangups and errors are reported without being asked for.
	fds := [1]unix.PollFd{{Fd: int32(fd)}}
	for {
		if _, err := unix.Poll(fds[:], 0); err != unix.EINTR {
			return fds[0].Revents&(unix.POLLERR|unix.POLLHUP) != 0
		}
	}
}

// Connected reports whether neither side has closed a socket.
func Connected(conn syscall.Conn) (up bool) {
	raw, err := conn.SyscallConn()
	return err == nil && raw.Control(func(fd uintptr) { up = !Ended(int(fd)) }) == nil && up
}
