package disk

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// OS is the Linux file system. What it creates, only its owner can open.
var OS FS = osFS{}

// maxVectors is the kernel's IOV_MAX.
const maxVectors = 1024

type osFS struct{}

// classify adds the class that tells a caller what to do about an errno.
func classify(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, unix.ENOSPC), errors.Is(err, unix.EDQUOT):
		return fmt.Errorf("%w: %w", ErrNoSpace, err)
	case errors.Is(err, unix.EIO), errors.Is(err, unix.EBADMSG), errors.Is(err, unix.EUCLEAN),
		errors.Is(err, unix.ENODATA), errors.Is(err, unix.EILSEQ):
		return fmt.Errorf("%w: %w", ErrMedium, err)
	}
	return err
}

// call runs a system call until no signal interrupts it.
func call(op, path string, syscall func() error) error {
	for {
		err := syscall()
		if err == nil {
			return nil
		}
		if !errors.Is(err, unix.EINTR) {
			return classify(&fs.PathError{Op: op, Path: path, Err: err})
		}
	}
}

func (o osFS) MkdirAll(path string) error {
	path = filepath.Clean(path)
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return nil
	}
	parent := filepath.Dir(path)
	if parent != path {
		if err := o.MkdirAll(parent); err != nil {
			return err
		}
	}
	if err := os.MkdirAll(path, 0o700); err != nil {
		return classify(err)
	}
	return o.SyncDir(parent)
}

func (osFS) Create(path string) (File, error) { return open(path, os.O_CREATE|os.O_TRUNC) }
func (osFS) Open(path string) (File, error)   { return open(path, 0) }
func (osFS) Remove(path string) error         { return classify(os.Remove(path)) }
func (osFS) RemoveAll(path string) error      { return classify(os.RemoveAll(path)) }
func (osFS) Rename(from, to string) error     { return classify(os.Rename(from, to)) }

func open(path string, flags int) (File, error) {
	f, err := os.OpenFile(filepath.Clean(path), os.O_RDWR|flags, 0o600)
	if err != nil {
		return nil, classify(err)
	}
	return &osFile{file: f, fd: int(f.Fd())}, nil
}

func (osFS) List(path string) ([]Entry, error) {
	found, err := os.ReadDir(path)
	if err != nil {
		return nil, classify(err)
	}
	entries := make([]Entry, 0, len(found))
	for _, e := range found {
		info, err := e.Info()
		if errors.Is(err, ErrNotExist) {
			continue
		}
		if err != nil {
			return nil, classify(err)
		}
		entries = append(entries, Entry{Name: e.Name(), Size: info.Size(), IsDir: e.IsDir()})
	}
	return entries, nil
}

func (osFS) SyncDir(path string) error {
	dir, err := os.Open(filepath.Clean(path))
	if err != nil {
		return classify(err)
	}
	defer func() { _ = dir.Close() }()
	if err := dir.Sync(); err != nil {
		return fmt.Errorf("%w: %w", ErrSync, err)
	}
	return nil
}

func (osFS) Space(path string) (total, free int64, err error) {
	var s unix.Statfs_t
	if err := call("statfs", path, func() error { return unix.Statfs(path, &s) }); err != nil {
		return 0, 0, err
	}
	return int64(s.Blocks) * s.Frsize, int64(s.Bavail) * s.Frsize, nil
}

type osFile struct {
	file *os.File
	fd   int
}

func (f *osFile) ReadAt(p []byte, offset int64) (int, error) {
	n, err := f.file.ReadAt(p, offset)
	return n, classify(err)
}

func (f *osFile) ReadCached(buffers [][]byte, offset int64) bool {
	n, err := unix.Preadv2(f.fd, buffers, offset, unix.RWF_NOWAIT)
	for _, p := range buffers {
		n -= len(p)
	}
	return err == nil && n == 0
}

func (f *osFile) WriteAt(p []byte, offset int64) (int, error) {
	n, err := f.file.WriteAt(p, offset)
	return n, classify(err)
}

func (f *osFile) ReadVectorAt(buffers [][]byte, offset int64) error {
	_, err := f.transfer("preadv", unix.Preadv, buffers, offset, io.EOF)
	return err
}

func (f *osFile) WriteVectorAt(buffers [][]byte, offset int64) (int, error) {
	return f.transfer("pwritev", unix.Pwritev, buffers, offset, io.ErrShortWrite)
}

// transfer repeats a vectored call until it has moved every byte, or fails with short.
func (f *osFile) transfer(op string, move func(int, [][]byte, int64) (int, error), buffers [][]byte, offset int64, short error) (int, error) {
	moved, n := 0, 0
	for {
		for len(buffers) > 0 && n >= len(buffers[0]) {
			n -= len(buffers[0])
			buffers = buffers[1:]
		}
		if len(buffers) == 0 {
			return moved, nil
		}
		buffers[0] = buffers[0][n:]
		err := call(op, f.file.Name(), func() (err error) {
			n, err = move(f.fd, buffers[:min(len(buffers), maxVectors)], offset+int64(moved))
			return err
		})
		if err != nil {
			return moved, err
		}
		if n == 0 {
			return moved, short
		}
		moved += n
	}
}

func (f *osFile) Sync() error {
	if err := call("fdatasync", f.file.Name(), func() error { return unix.Fdatasync(f.fd) }); err != nil {
		return fmt.Errorf("%w: %w", ErrSync, err)
	}
	return nil
}

func (f *osFile) Truncate(size int64) error { return classify(f.file.Truncate(size)) }

func (f *osFile) Size() (int64, error) {
	info, err := f.file.Stat()
	if err != nil {
		return 0, classify(err)
	}
	return info.Size(), nil
}

func (f *osFile) Allocate(size int64) error {
	err := call("fallocate", f.file.Name(), func() error { return unix.Fallocate(f.fd, 0, 0, size) })
	if !errors.Is(err, unix.EOPNOTSUPP) {
		return err
	}
	zeros := make([]byte, 1<<20)
	at, err := f.Size()
	for ; err == nil && at < size; at += int64(len(zeros)) {
		_, err = f.WriteAt(zeros[:min(int64(len(zeros)), size-at)], at)
	}
	return err
}

func (f *osFile) DropCache() error {
	return call("fadvise", f.file.Name(), func() error { return unix.Fadvise(f.fd, 0, 0, unix.FADV_DONTNEED) })
}

func (f *osFile) Close() error { return classify(f.file.Close()) }
