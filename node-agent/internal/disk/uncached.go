package disk

import (
	"errors"
	"io"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// MaxUncachedBytes is the most that ReadUncached takes from the device with one call.
	MaxUncachedBytes = 1 << 20

	directAlignment = 4096
)

var directBuffers = sync.Pool{New: func() any { return new([MaxUncachedBytes + 3*directAlignment]byte) }}

// ReadUncached fills p with what the device holds, or fails with io.EOF. It leaves
// the page cache alone, unless there is no direct I/O: then it drops the file's.
func ReadUncached(fsys FS, path string, p []byte, offset int64) error {
	if _, ok := fsys.(osFS); ok && len(p) <= MaxUncachedBytes {
		if err := readDirect(path, p, offset); !errors.Is(err, unix.EINVAL) {
			return err
		}
	}
	f, err := fsys.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }()
	if err := f.DropCache(); err != nil {
		return err
	}
	_, err = f.ReadAt(p, offset)
	return err
}

func readDirect(path string, p []byte, offset int64) error {
	var fd int
	err := call("open", path, func() (err error) {
		fd, err = unix.Open(path, unix.O_RDONLY|unix.O_DIRECT|unix.O_CLOEXEC, 0)
		return err
	})
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(fd) }()
	room := directBuffers.Get().(*[MaxUncachedBytes + 3*directAlignment]byte)
	defer directBuffers.Put(room)
	lead := int(offset % directAlignment)
	buf := room[-uintptr(unsafe.Pointer(room))%directAlignment:][:(lead+len(p)+directAlignment-1)&^(directAlignment-1)]
	var n int
	err = call("pread", path, func() (err error) {
		n, err = unix.Pread(fd, buf, offset-int64(lead))
		return err
	})
	if err != nil {
		return err
	}
	if n < lead+len(p) {
		return io.EOF
	}
	copy(p, buf[lead:])
	return nil
}
