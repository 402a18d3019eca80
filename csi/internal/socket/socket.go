// Package socket serves gRPC on a Unix socket.
package socket

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"google.golang.org/grpc"

	"github.com/godwit-storage/godwit/internal/sockpath"
)

// stopTime is how long the calls in progress may take to finish. One that is in
// the kernel cannot be cancelled, and needs its device served until it returns.
const stopTime = 10 * time.Second

// Listen creates a socket that only its owner can open. It replaces a socket on
// which no one listens, and nothing else.
func Listen(path string) (*net.UnixListener, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o750); err != nil {
		return nil, err
	}
	var listener *net.UnixListener
	err := sockpath.With(path, func(short string) (err error) {
		if info, err := os.Lstat(short); err == nil && info.Mode().Type() == fs.ModeSocket {
			if conn, err := net.Dial("unix", short); err == nil {
				conn.Close()
			} else if errors.Is(err, syscall.ECONNREFUSED) {
				os.Remove(short)
			}
		}
		listener, err = net.ListenUnix("unix", &net.UnixAddr{Name: short})
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("create socket %s: %w", path, err)
	}
	listener.SetUnlinkOnClose(false)
	if err := os.Chmod(path, 0o600); err != nil {
		listener.Close()
		return nil, err
	}
	return listener, nil
}

// Serve serves what Listen made at path until ctx ends, and removes the socket.
func Serve(ctx context.Context, server *grpc.Server, listener net.Listener, path string) error {
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return fmt.Errorf("serve %s: %w", path, err)
	case <-ctx.Done():
	}
	// The file goes first: once we stop listening, a successor may replace it.
	os.Remove(path)
	stopped := make(chan struct{})
	go func() {
		server.GracefulStop()
		close(stopped)
	}()
	select {
	case <-stopped:
	case <-time.After(stopTime):
	}
	return nil
}
