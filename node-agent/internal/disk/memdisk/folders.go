package memdisk

import (
	"errors"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/godwit-storage/godwit/node-agent/internal/disk"
)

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
