package keeper

import "golang.org/x/sys/unix"

// descriptors owns open files, by name. A name never means two files.
type descriptors map[string]int

func (d descriptors) put(name string, fd int) {
	if _, known := d[name]; known {
		unix.Close(fd)
	} else {
		d[name] = fd
	}
}

// prune closes those that have ended. Each side sees that for itself, so the
// protocol has no way to let go of a descriptor that still matters.
func (d descriptors) prune() {
	for name, fd := range d {
		if Ended(fd) {
			unix.Close(fd)
			delete(d, name)
		}
	}
}

func (d descriptors) close() {
	for _, fd := range d {
		unix.Close(fd)
	}
	clear(d)
}

// Ended reports whether the other end of a descriptor is gone for good. For
// /dev/fuse, that is when the mount is gone or the connection was aborted.
func Ended(fd int) bool {
	fds := [1]unix.PollFd{{Fd: int32(fd)}}
	for {
		if _, err := unix.Poll(fds[:], 0); err != unix.EINTR {
			return fds[0].Revents&(unix.POLLERR|unix.POLLHUP) != 0
		}
	}
}
