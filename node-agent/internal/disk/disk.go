// Package disk is the seam between the engine and the file system, narrow
// enough that package memdisk can stand behind it and lose power.
//
// Only File.Sync makes a file's contents and size durable, and only FS.SyncDir
// makes the creation, renaming or removal of a folder's entries durable. Until
// then any part of a change may be lost, in any order.
package disk

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
)

var (
	// ErrNoSpace means that the file system or the user's quota is full.
	ErrNoSpace = errors.New("no space left")
	// ErrMedium means that the device could not read or write these bytes.
	ErrMedium = errors.New("medium error")
	// ErrSync marks every failed sync. What was written may be gone, although
	// it can still be read and although a second sync would succeed.
	ErrSync = errors.New("sync failed")
	// ErrNotExist means that there is no such file or folder.
	ErrNotExist = fs.ErrNotExist
)

// MaxReadFileBytes is the size of the largest file that ReadFile loads.
const MaxReadFileBytes = 1 << 30

// FS is a file system. It is safe for concurrent use.
type FS interface {
	// MkdirAll makes a folder and its missing parents, durably.
	MkdirAll(path string) error
	// Create makes an empty file, or empties the one that exists.
	Create(path string) (File, error)
	// Open opens an existing file for reading and writing.
	Open(path string) (File, error)
	// Remove removes a file.
	Remove(path string) error
	// RemoveAll removes a file or a whole folder. It succeeds if there is none.
	RemoveAll(path string) error
	// Rename atomically gives a file or folder a new name in the same folder.
	Rename(from, to string) error
	// List returns a folder's entries, sorted by name.
	List(path string) ([]Entry, error)
	// SyncDir makes a folder's entries durable.
	SyncDir(path string) error
	// Space returns the size of the file system that holds path, and how much
	// of it this process may still fill, in bytes.
	Space(path string) (total, free int64, err error)
}

// Entry is a file or folder within a folder.
type Entry struct {
	Name  string
	Size  int64
	IsDir bool
}

// File is an open file. All methods but Close are safe for concurrent use.
type File interface {
	io.ReaderAt
	io.WriterAt
	// ReadVectorAt fills the buffers one after another, or fails with io.EOF. It
	// may change the elements of buffers.
	ReadVectorAt(buffers [][]byte, offset int64) error
	// ReadCached fills the buffers if the kernel has all of it in memory. It may start
	// a read but does not wait for it, and leaves every failure for ReadAt to explain.
	ReadCached(buffers [][]byte, offset int64) bool
	// WriteVectorAt writes the buffers one after another and returns how many
	// bytes it wrote, also on error. It may change the elements of buffers, but
	// not the bytes they point to.
	WriteVectorAt(buffers [][]byte, offset int64) (int, error)
	// Sync makes the contents and the size durable. Of two concurrent calls,
	// only one may learn of a failure.
	Sync() error
	Truncate(size int64) error
	Size() (int64, error)
	// Allocate grows the file to size bytes that really occupy the disk.
	Allocate(size int64) error
	// DropCache forgets the cached pages that the kernel takes for written, so
	// that reads show what the device holds.
	DropCache() error
	Close() error
}

// WriteAtomic replaces a file durably: after a crash it holds the old or the
// new contents. Calls for one path must not overlap, as they share path+".tmp".
func WriteAtomic(fsys FS, path string, data []byte) error {
	temporary := path + ".tmp"
	err := writeSynced(fsys, temporary, data)
	if err == nil {
		err = fsys.Rename(temporary, path)
	}
	if err != nil {
		_ = fsys.Remove(temporary) // Only to give back its space: the next call overwrites it.
		return err
	}
	return fsys.SyncDir(filepath.Dir(path))
}

func writeSynced(fsys FS, path string, data []byte) error {
	f, err := fsys.Create(path)
	if err != nil {
		return err
	}
	if _, err = f.WriteAt(data, 0); err == nil {
		err = f.Sync()
	}
	return errors.Join(err, f.Close())
}

// ReadFile returns the contents of a file of at most MaxReadFileBytes.
func ReadFile(fsys FS, path string) ([]byte, error) {
	f, err := fsys.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	size, err := f.Size()
	if err != nil {
		return nil, err
	}
	if size > MaxReadFileBytes {
		return nil, fmt.Errorf("read %s: %d bytes is more than the limit of %d", path, size, MaxReadFileBytes)
	}
	data := make([]byte, size)
	if _, err := f.ReadAt(data, 0); err != nil {
		return nil, fmt.Errorf("read %s: %w", path, err)
	}
	return data, nil
}
