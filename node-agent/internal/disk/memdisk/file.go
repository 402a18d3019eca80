package memdisk

import (
	"io"
	"io/fs"
	"slices"

	"github.com/godwit-storage/godwit/node-agent/internal/disk"
)

type file struct {
	disk   *Disk
	inode  *inode
	name   string
	closed bool
}

func (f *file) do(op string, run func() error) error {
	return f.disk.do(op, f.name, func() error {
		if f.closed {
			return fs.ErrClosed
		}
		return run()
	})
}

// charge accounts for a file's new size.
func (d *device) charge(n *inode, size int64) error {
	if n.unlinked {
		return nil
	}
	growth := occupied(size) - occupied(n.cached.size)
	if growth > d.free() {
		return disk.ErrNoSpace
	}
	d.used += growth
	return nil
}

func (d *device) resize(n *inode, size int64) error {
	if size < 0 || n.isFolder() {
		return fs.ErrInvalid
	}
	if err := d.charge(n, size); err != nil {
		return err
	}
	n.change(change{size: size})
	return nil
}

func (f *file) ReadAt(p []byte, offset int64) (n int, err error) {
	err = f.do("read", func() error {
		if offset < 0 {
			return fs.ErrInvalid
		}
		if f.disk.failReads {
			return disk.ErrMedium
		}
		n = int(max(0, min(int64(len(p)), f.inode.cached.size-offset)))
		f.inode.cached.read(p[:n], offset)
		return nil
	})
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

func (f *file) ReadVectorAt(buffers [][]byte, offset int64) error {
	for _, p := range buffers {
		if _, err := f.ReadAt(p, offset); err != nil {
			return err
		}
		offset += int64(len(p))
	}
	return nil
}

// ReadCached misses for every third page, so that callers take both of their paths.
func (f *file) ReadCached(buffers [][]byte, offset int64) bool {
	return offset/pageSize%3 != 0 && f.ReadVectorAt(buffers, offset) == nil
}

// WriteAt writes as much as fits, like a real disk.
func (f *file) WriteAt(p []byte, offset int64) (written int, err error) {
	err = f.do("write", func() error {
		if offset < 0 {
			return fs.ErrInvalid
		}
		for written < len(p) {
			at := offset + int64(written)
			updated := f.inode.cached.page(at / pageSize).clone()
			n := copy(updated[at%pageSize:], p[written:])
			size := max(f.inode.cached.size, at+int64(n))
			if err := f.disk.charge(f.inode, size); err != nil {
				return err
			}
			f.inode.change(change{at / pageSize, updated, size})
			written += n
		}
		return nil
	})
	return written, err
}

func (f *file) WriteVectorAt(buffers [][]byte, offset int64) (int, error) {
	return f.WriteAt(slices.Concat(buffers...), offset)
}

func (f *file) Sync() error {
	return f.do("sync", func() error {
		n := f.inode
		if f.disk.failSyncs {
			// The pages are forgotten. The sizes belong to the journal and stay.
			for i := range n.changes {
				n.changes[i].page = nil
			}
			return disk.ErrSync
		}
		for _, ch := range n.changes {
			n.durable.apply(ch)
		}
		n.changes = nil
		return nil
	})
}

func (f *file) Truncate(size int64) error {
	return f.do("truncate", func() error { return f.disk.resize(f.inode, size) })
}

func (f *file) Size() (size int64, err error) {
	err = f.do("stat", func() error {
		size = f.inode.cached.size
		return nil
	})
	return size, err
}

func (f *file) Allocate(size int64) error {
	return f.do("allocate", func() error { return f.disk.resize(f.inode, max(size, f.inode.cached.size)) })
}

func (f *file) DropCache() error {
	return f.do("drop cache", func() error {
		n := f.inode
		n.cached = n.durable.clone()
		for _, ch := range n.changes {
			n.cached.apply(ch)
		}
		return nil
	})
}

func (f *file) Close() error {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	if f.closed {
		return fs.ErrClosed
	}
	f.closed = true
	return nil
}
