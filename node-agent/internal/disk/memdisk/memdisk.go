// Package memdisk is an in-memory disk.FS that loses power, fills up, fails
// syncs and flips bits on request. It is safe for concurrent use, and the same
// calls with the same seed always give the same result.
package memdisk

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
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
