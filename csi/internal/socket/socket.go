// Package socket serves gRPC on a Unix socket.
package socket

import (
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"time"

	"google.golang.org/grpc"

	"github.com/godwit-storage/godwit/internal/sockpath"
)

// stopTime is how long the calls in progress may take to finish. One that is in
// the kernel cannot be cancelled, and needs its device served until it returns.
const stopTime = 10 * time.Second

// Listen is sockpath.Listen in a folder that may not exist yet.
func Listen(path string) (*net.UnixListener, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o750); err != nil {
		return nil, err
	}
	return sockpath.Listen(path)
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
