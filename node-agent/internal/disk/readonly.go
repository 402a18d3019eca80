package disk

import (
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// ReadOnly is OS for those who must change nothing. It works on a read-only mount,
// and every change fails.
var ReadOnly FS = readOnlyFS{}

type readOnlyFS struct{ osFS }

func refuse(op, path string) error { return &fs.PathError{Op: op, Path: path, Err: unix.EROFS} }

func (readOnlyFS) MkdirAll(path string) error       { return refuse("mkdir", path) }
func (readOnlyFS) Create(path string) (File, error) { return nil, refuse("create", path) }
func (readOnlyFS) Remove(path string) error         { return refuse("remove", path) }
func (readOnlyFS) RemoveAll(path string) error      { return refuse("remove", path) }
func (readOnlyFS) Rename(from, _ string) error      { return refuse("rename", from) }

func (readOnlyFS) Open(path string) (File, error) {
	f, err := os.Open(filepath.Clean(path))
	if err != nil {
		return nil, classify(err)
	}
	return &osFile{file: f, fd: int(f.Fd())}, nil
}
