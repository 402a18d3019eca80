// Package memdisk is an in-memory disk.FS that loses power, fills up, fails
// syncs and flips bits on request. It is safe for concurrent use, and the same
// calls with the same seed always give the same result.
package memdisk

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"sync"

	"github.com/godwit-storage/godwit/node-agent/internal/disk"
)

// ErrCrashed is the result of every operation of a process that has died.
var ErrCrashed = errors.New("memdisk: the process has crashed")

// Disk is a file system as one process sees it. Paths start at its root,
// with or without a leading slash.
type Disk struct {
	*device
	dead      bool
	opsLeft   int // Negative when no crash is due.
	failSyncs bool
	failReads bool
}

// device is what outlives a process.
type device struct {
	mu       sync.Mutex
	root     *inode
	capacity int64
	used     int64
}

var _ disk.FS = (*Disk)(nil)

// New returns an empty disk of capacity bytes, or of 1 TiB if capacity is 0.
// Files occupy whole pages of 4 KiB.
func New(capacity int64) *Disk {
	if capacity == 0 {
		capacity = 1 << 40
	}
	return &Disk{device: &device{root: newFolder(), capacity: capacity}, opsLeft: -1}
}

// Kill ends the process: d and its files go dead. The result is the next
// process's view, with all that was unsynced still unsynced and no fault set.
func (d *Disk) Kill() *Disk {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.dead = true
	return &Disk{device: d.device, opsLeft: -1}
}

// PowerCut is like Kill, but the result has lost a random part of what was not
// synced: sectors, file sizes and folder entries, each regardless of the others.
func (d *Disk) PowerCut(rng *rand.Rand) *Disk {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.dead = true
	survivor := &device{root: d.root.survivor(rng)}
	survivor.root.eachFile(func(f *inode) { survivor.used += occupied(f.cached.size) })
	survivor.capacity = max(d.capacity, survivor.used)
	return &Disk{device: survivor, opsLeft: -1}
}

// SetCapacity resizes the disk, as if someone else had filled or emptied it.
// It never shrinks below what is in use, so SetCapacity(0) makes it just full.
func (d *Disk) SetCapacity(capacity int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.capacity = max(capacity, d.used)
}

// Used returns the bytes that files occupy.
func (d *Disk) Used() int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.used
}

// FailSyncs makes syncs fail as they do on Linux: the pages stay readable but
// are never written, a later sync succeeds, and DropCache reveals the loss.
func (d *Disk) FailSyncs(fail bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failSyncs = fail
}

// FailReads makes reads of files fail with disk.ErrMedium.
func (d *Disk) FailReads(fail bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failReads = fail
}

// CrashAfter lets n more operations run and fails all later ones with
// ErrCrashed. A negative n calls off a crash that has not happened yet.
func (d *Disk) CrashAfter(n int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.opsLeft = n
}

// Crashed reports whether the process has died.
func (d *Disk) Crashed() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.dead
}

// Flip inverts one byte of a file, in the cache and on the medium.
func (d *Disk) Flip(name string, offset int64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	f := d.find(split(name))
	if f == nil || offset < 0 || offset >= f.cached.size {
		return fmt.Errorf("flip byte %d of %s: %w", offset, name, disk.ErrNotExist)
	}
	f.flip(offset)
	return nil
}

// Corrupt flips the middle byte of each occurrence of needle in any file, and
// returns how many there were.
func (d *Disk) Corrupt(needle []byte) int {
	d.mu.Lock()
	defer d.mu.Unlock()
	found := 0
	d.root.eachFile(func(f *inode) {
		data := make([]byte, min(f.cached.size, int64(len(f.cached.pages))*pageSize))
		f.cached.read(data, 0)
		for at := 0; len(needle) > 0; at += len(needle) {
			i := bytes.Index(data[at:], needle)
			if i < 0 {
				break
			}
			at += i
			f.flip(int64(at + len(needle)/2))
			found++
		}
	})
	return found
}

// do runs one operation, unless the process is dead or dies now.
func (d *Disk) do(op, name string, run func() error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.opsLeft == 0 {
		d.dead = true
	}
	if d.opsLeft > 0 {
		d.opsLeft--
	}
	err := ErrCrashed
	if !d.dead {
		err = run()
	}
	if err != nil {
		return &fs.PathError{Op: op, Path: name, Err: err}
	}
	return nil
}

func split(name string) []string {
	return strings.FieldsFunc(path.Clean("/"+name), func(r rune) bool { return r == '/' })
}

func (d *device) find(parts []string) *inode {
	n := d.root
	for _, part := range parts {
		if n = n.entries[part]; n == nil {
			return nil
		}
	}
	return n
}

// parent returns the folder that holds name, and the last part of name.
func (d *device) parent(name string) (*inode, string, error) {
	parts := split(name)
	if len(parts) == 0 {
		return nil, "", fs.ErrInvalid
	}
	dir := d.find(parts[:len(parts)-1])
	if dir == nil || !dir.isFolder() {
		return nil, "", disk.ErrNotExist
	}
	return dir, parts[len(parts)-1], nil
}

func (d *device) free() int64 { return (d.capacity - d.used) / pageSize * pageSize }

// discard gives back the space of a file or folder that has lost its name.
func (d *device) discard(n *inode) {
	n.eachFile(func(f *inode) {
		d.used -= occupied(f.cached.size)
		f.unlinked = true
	})
}

// MkdirAll implements disk.FS.
func (d *Disk) MkdirAll(name string) error {
	return d.do("mkdir", name, func() error {
		dir := d.root
		for _, part := range split(name) {
			if dir.entries[part] == nil {
				if d.free() == 0 {
					return disk.ErrNoSpace
				}
				dir.relink(link{name: part, target: newFolder()})
				dir.syncEntries()
			}
			if dir = dir.entries[part]; !dir.isFolder() {
				return fs.ErrExist
			}
		}
		return nil
	})
}

// Create implements disk.FS.
func (d *Disk) Create(name string) (disk.File, error) {
	err := d.do("create", name, func() error {
		dir, base, err := d.parent(name)
		switch {
		case err != nil:
			return err
		case dir.entries[base] != nil:
			return d.resize(dir.entries[base], 0)
		case d.free() == 0:
			return disk.ErrNoSpace
		}
		dir.relink(link{name: base, target: &inode{}})
		return nil
	})
	if err != nil {
		return nil, err
	}
	return d.Open(name)
}

// Open implements disk.FS.
func (d *Disk) Open(name string) (disk.File, error) {
	f := &file{disk: d, name: name}
	err := d.do("open", name, func() error {
		if f.inode = d.find(split(name)); f.inode == nil {
			return disk.ErrNotExist
		}
		if f.inode.isFolder() {
			return fs.ErrInvalid
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return f, nil
}

// Remove implements disk.FS.
func (d *Disk) Remove(name string) error {
	return d.do("remove", name, func() error {
		dir, base, err := d.parent(name)
		if err != nil {
			return err
		}
		n := dir.entries[base]
		if n == nil {
			return disk.ErrNotExist
		}
		if len(n.entries) > 0 {
			return fs.ErrExist
		}
		d.discard(n)
		dir.relink(link{name: base})
		return nil
	})
}

// RemoveAll implements disk.FS. A crash can interrupt it between two files.
func (d *Disk) RemoveAll(name string) error {
	entries, err := d.List(name)
	if errors.Is(err, ErrCrashed) {
		return err
	}
	for _, e := range entries {
		if err := d.RemoveAll(path.Join(name, e.Name)); err != nil {
			return err
		}
	}
	if err := d.Remove(name); !errors.Is(err, disk.ErrNotExist) {
		return err
	}
	return nil
}

// Rename implements disk.FS.
func (d *Disk) Rename(from, to string) error {
	return d.do("rename", from, func() error {
		dir, oldName, err := d.parent(from)
		if err != nil {
			return err
		}
		toDir, newName, err := d.parent(to)
		if err != nil {
			return err
		}
		n, replaced := dir.entries[oldName], toDir.entries[newName]
		switch {
		case n == nil:
			return disk.ErrNotExist
		case toDir != dir || n == replaced:
			return fs.ErrInvalid
		case replaced != nil && replaced.isFolder():
			return fs.ErrExist
		case replaced != nil:
			d.discard(replaced)
		}
		dir.relink(link{name: newName, target: n, oldName: oldName})
		return nil
	})
}

// List implements disk.FS.
func (d *Disk) List(name string) (entries []disk.Entry, err error) {
	err = d.do("list", name, func() error {
		dir := d.find(split(name))
		if dir == nil || !dir.isFolder() {
			return disk.ErrNotExist
		}
		for _, base := range slices.Sorted(maps.Keys(dir.entries)) {
			n := dir.entries[base]
			entries = append(entries, disk.Entry{Name: base, Size: n.cached.size, IsDir: n.isFolder()})
		}
		return nil
	})
	return entries, err
}

// SyncDir implements disk.FS.
func (d *Disk) SyncDir(name string) error {
	return d.do("sync", name, func() error {
		dir := d.find(split(name))
		if dir == nil || !dir.isFolder() {
			return disk.ErrNotExist
		}
		if d.failSyncs {
			return disk.ErrSync
		}
		dir.syncEntries()
		return nil
	})
}

// Space implements disk.FS.
func (d *Disk) Space(name string) (total, free int64, err error) {
	err = d.do("statfs", name, func() error {
		total, free = d.capacity, d.free()
		return nil
	})
	return total, free, err
}
