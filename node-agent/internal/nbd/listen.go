package nbd

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"github.com/godwit-storage/godwit/internal/sockpath"
)

// Listen creates a Unix socket that only its owner can open, and that closing
// the listener removes. It replaces a socket on which no one listens, and
// nothing else.
func Listen(path string) (net.Listener, error) {
	// An absolute path cannot name an abstract socket, which has no permissions.
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	var l net.Listener
	err = sockpath.With(path, func(short string) error {
		if err := removeStale(short); err != nil {
			return err
		}
		config := net.ListenConfig{Control: restrictToOwner}
		l, err = config.Listen(context.Background(), "unix", short)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("create NBD socket %s: %w", path, err)
	}
	// The name that was bound may since have come to mean another file.
	l.(*net.UnixListener).SetUnlinkOnClose(false)
	return &socketFile{Listener: l, path: path}, nil
}

// restrictToOwner runs before bind. Linux creates the file with the mode of the
// unbound socket, so it is never open to others, whatever the umask.
func restrictToOwner(_, _ string, socket syscall.RawConn) error {
	var chmodErr error
	err := socket.Control(func(fd uintptr) { chmodErr = syscall.Fchmod(int(fd), 0o600) })
	return errors.Join(err, chmodErr)
}

func removeStale(path string) error {
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case info.Mode().Type() != fs.ModeSocket:
		return fmt.Errorf("something other than a socket is in the way: %w", fs.ErrExist)
	}
	conn, err := net.Dial("unix", path)
	switch {
	case err == nil:
		conn.Close()
		return fmt.Errorf("another process is serving it: %w", syscall.EADDRINUSE)
	case errors.Is(err, syscall.ECONNREFUSED):
		return os.Remove(path)
	default:
		return fmt.Errorf("check whether it is in use: %w", err)
	}
}

type socketFile struct {
	net.Listener
	path   string
	remove sync.Once
}

func (s *socketFile) Addr() net.Addr { return &net.UnixAddr{Net: "unix", Name: s.path} }

// Close removes the file first: once we stop listening, a successor may replace it.
func (s *socketFile) Close() error {
	s.remove.Do(func() { os.Remove(s.path) })
	return s.Listener.Close()
}
