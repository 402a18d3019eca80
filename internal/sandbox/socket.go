package sandbox

import (
	"context"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/godwit-storage/godwit/internal/nbdclient"
	"github.com/godwit-storage/godwit/internal/sockpath"
)

const (
	// A Unix socket's address holds 107 bytes. This leaves a server room for a
	// temporary name beside its socket.
	socketPathMax = 80
	// workDir is a daemon's short name for its own folder, in which it runs.
	workDir = "/proc/self/cwd"
)

// Socket returns the path of a node's NBD socket.
func (s *Sandbox) Socket(node string) string { return s.path(node, "nbd.sock") }

// Dial opens a volume of the default namespace through a node.
func (s *Sandbox) Dial(ctx context.Context, node, volume string) (*nbdclient.Client, error) {
	return s.DialExport(ctx, node, Export(volume))
}

// DialExport opens NAMESPACE/NAME through a node.
func (s *Sandbox) DialExport(ctx context.Context, node, export string) (*nbdclient.Client, error) {
	var disk *nbdclient.Client
	err := sockpath.With(s.Socket(node), func(path string) (err error) {
		disk, err = nbdclient.Dial(ctx, "unix", path, export)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("open %s through %s: %w", export, node, err)
	}
	return disk, nil
}

// greets succeeds if an NBD server answers on the node's socket.
func (s *Sandbox) greets(ctx context.Context, node string) error {
	return sockpath.With(s.Socket(node), func(path string) error {
		conn, err := new(net.Dialer).DialContext(ctx, "unix", path)
		if err != nil {
			return err
		}
		defer conn.Close()
		if err := conn.SetDeadline(time.Now().Add(time.Second)); err != nil {
			return err
		}
		const greetingBytes = 18
		if _, err := io.ReadFull(conn, make([]byte, greetingBytes)); err != nil {
			return fmt.Errorf("read the NBD greeting: %w", err)
		}
		return nil
	})
}
