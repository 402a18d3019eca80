package keeper

import (
	"golang.org/x/sys/unix"

	"github.com/godwit-storage/godwit/node-agent/internal/device/descriptor"
)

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
		if descriptor.Ended(fd) {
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
