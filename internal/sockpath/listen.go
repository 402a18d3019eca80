package sockpath

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"
)

// Listen creates a Unix socket that only its owner can open, and that the caller
// removes. It replaces a socket on which no one listens, and nothing else.
func Listen(path string) (*net.UnixListener, error) {
	// An absolute path cannot name an abstract socket, which has no permissions.
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	var l net.Listener
	err = With(path, func(short string) error {
		if err := removeStale(short); err != nil {
			return err
		}
		config := net.ListenConfig{Control: restrictToOwner}
		l, err = config.Listen(context.Background(), "unix", short)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("create socket %s: %w", path, err)
	}
	listener := l.(*net.UnixListener)
	// The name that was bound may since have come to mean another file.
	listener.SetUnlinkOnClose(false)
	return listener, nil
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
