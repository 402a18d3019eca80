package kernelnbd

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"sync/atomic"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/device/frontend"
	"github.com/godwit-storage/godwit/node-agent/internal/nbd"
)

const (
	reconnectPause    = 50 * time.Millisecond
	socketBufferBytes = 4 << 20
)

type device struct {
	log  *slog.Logger
	disk frontend.Disk
	// first is the peer of the socket that Create gave the kernel, if this process made the device.
	first net.Conn
	lost  atomic.Bool
}

func (d *device) Disk() frontend.Disk { return d.disk }

func (d *device) Lost() bool { return d.lost.Load() }

// Serve offers the kernel one socket after another. The kernel takes one only into
// a dead slot, and otherwise drops it yet reports success: that socket then ends at
// once, like any other that needs replacing.
func (d *device) Serve(ctx context.Context, volume blockio.Device) error {
	log, warnings := d.log.With("device", d.disk.Path()), rate.Sometimes{Interval: 10 * time.Second}
	for conn := d.first; ; conn = nil {
		var err error
		if conn == nil {
			conn, err = offerSocket(func(fd int) error {
				return d.reconfigure(func(a *netlink.AttributeEncoder) { encodeSocket(a, fd) })
			})
		}
		if errors.Is(err, frontend.ErrLost) {
			d.lost.Store(true)
			return frontend.ErrLost
		}
		if err == nil {
			err = transmit(ctx, conn, volume, log)
		}
		if err != nil {
			warnings.Do(func() { log.Warn("the nbd device has no connection; its I/O waits", "error", err) })
		}
		select {
		case <-time.After(reconnectPause):
		case <-ctx.Done():
			return nil
		}
	}
}

// loan is a volume that its borrower cannot close.
type loan struct {
	blockio.Device
	returned chan struct{}
}

func (l loan) Close() { close(l.returned) }

// transmit serves one socket. Unless ctx ends, it waits for that socket's requests:
// the kernel will resend them, and an original must not land after its copy.
func transmit(ctx context.Context, conn net.Conn, volume blockio.Device, log *slog.Logger) error {
	lent, drained := loan{volume, make(chan struct{})}, make(chan error, 1)
	go func() { drained <- nbd.Transmit(ctx, conn, lent, log) }()
	<-lent.returned
	select {
	case err := <-drained:
		return err
	case <-ctx.Done():
		return nil
	}
}

func (d *device) reconfigure(encode func(*netlink.AttributeEncoder)) error {
	// The kernel's own check of the label passes a device that has none.
	if exists, err := d.disk.Exists(); err != nil {
		return err
	} else if !exists {
		return frontend.ErrLost
	}
	err := reconfigure(d.disk.Index, d.disk.Label, encode)
	if errors.Is(err, unix.EINVAL) {
		return fmt.Errorf("%w: %w", frontend.ErrLost, err) // someone has disconnected it
	}
	return err
}

func (d *device) Grow(sizeBytes int64) error {
	return d.reconfigure(func(a *netlink.AttributeEncoder) { a.Uint64(attrSizeBytes, uint64(sizeBytes)) })
}

// Retire does not disconnect, which would fail the I/O of whoever has the device open.
func (d *device) Retire(stalled bool) error {
	err := d.reconfigure(func(a *netlink.AttributeEncoder) {
		a.Uint64(attrClientFlags, disconnectOnClose)
		a.Uint64(attrTimeout, 0) // gives the number's next user the default timer
	})
	switch {
	case errors.Is(err, frontend.ErrLost):
		return nil
	case err != nil:
		return err
	case stalled && !LeavesPartitionsAlone():
		return nil // opening may read the partition table
	}
	// If no one has it open, ours is the last close.
	return d.disk.WhileOpen(func(int) error { return nil })
}

func (d *device) Close() {
	if d.first != nil {
		d.first.Close()
	}
}

// offerSocket makes a pair of sockets, lets offer pass one to the kernel, and
// returns the other.
func offerSocket(offer func(fd int) error) (net.Conn, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("make a socket pair: %w", err)
	}
	defer unix.Close(pair[0])
	ours := os.NewFile(uintptr(pair[1]), "nbd")
	defer ours.Close()
	for _, fd := range pair {
		// Only speed depends on it.
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, socketBufferBytes)
	}
	if err := offer(pair[0]); err != nil {
		return nil, err
	}
	return net.FileConn(ours)
}
