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

	"github.com/godwit-storage/godwit/internal/chore"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/device/descriptor"
	"github.com/godwit-storage/godwit/node-agent/internal/device/frontend"
	"github.com/godwit-storage/godwit/node-agent/internal/nbd"
)

const (
	reconnectPause    = 50 * time.Millisecond
	connectTime       = 5 * time.Second
	socketBufferBytes = 4 << 20
)

var (
	growNBD = chore.Define("grow-nbd", func(t frontend.Target) error { return setSize(driver.Disk(t), t.SizeBytes) })
	// If no one has the device open, this is its last close.
	closeNBD = chore.Define("close-nbd", func(t frontend.Target) error {
		return driver.Disk(t).WhileOpen(func(int) error { return nil })
	})
)

type device struct {
	runDir string
	log    *slog.Logger
	disk   frontend.Disk
	// conn is the peer of the last socket that this process offered the kernel.
	conn atomic.Pointer[net.UnixConn]
	lost atomic.Bool
}

func (d *device) Disk() frontend.Disk { return d.disk }

func (d *device) Lost() bool { return d.lost.Load() }

// Serve offers the kernel one socket after another. The kernel takes one only into
// a dead slot, and otherwise drops it yet reports success: that socket then ends at
// once, like any other that needs replacing.
func (d *device) Serve(ctx context.Context, volume blockio.Device) error {
	log, warnings := d.log.With("device", d.disk.Path()), rate.Sometimes{Interval: 10 * time.Second}
	for {
		var err error
		if !d.connected() {
			err = d.offerSocket(func(fd int) error {
				return change(d.disk, func(a *netlink.AttributeEncoder) { encodeSocket(a, fd) })
			})
		}
		if errors.Is(err, frontend.ErrLost) {
			d.lost.Store(true)
			return frontend.ErrLost
		}
		if err == nil {
			err = transmit(ctx, d.conn.Load(), volume, log)
		}
		if err != nil {
			warnings.Do(func() { log.Warn("the nbd device has no connection; its I/O waits", "error", err) })
		}
		if !ctxtime.Sleep(ctx, reconnectPause) {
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

func change(disk frontend.Disk, encode func(*netlink.AttributeEncoder)) error {
	// The kernel's own check of the label passes a device that has none.
	if exists, err := disk.Exists(); err != nil {
		return err
	} else if !exists {
		return frontend.ErrLost
	}
	err := reconfigure(disk.Index, disk.Label, encode)
	if errors.Is(err, unix.EINVAL) {
		return fmt.Errorf("%w: %w", frontend.ErrLost, err) // someone has disconnected it
	}
	return err
}

// Grow needs a live socket. Newer kernels wait for the requests in flight while
// holding the lock that a new socket needs, and without one those never complete.
func (d *device) Grow(ctx context.Context, sizeBytes int64) error {
	for deadline := time.Now().Add(connectTime); !d.connected(); time.Sleep(reconnectPause) {
		if time.Now().After(deadline) {
			return errors.New("the nbd device has no connection")
		}
	}
	target := d.disk.Target()
	target.SizeBytes = sizeBytes
	return growNBD(ctx, d.disk.Chores(d.runDir), target)
}

func setSize(disk frontend.Disk, sizeBytes int64) error {
	return change(disk, func(a *netlink.AttributeEncoder) { a.Uint64(attrSizeBytes, uint64(sizeBytes)) })
}

// Retire does not disconnect, which would fail the I/O of whoever has the device open.
func (d *device) Retire(ctx context.Context, stalled bool) error {
	err := change(d.disk, func(a *netlink.AttributeEncoder) {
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
	return closeNBD(ctx, d.disk.Chores(d.runDir), d.disk.Target())
}

func (d *device) Close() {
	if conn := d.conn.Load(); conn != nil {
		conn.Close()
	}
}

func (d *device) connected() bool {
	conn := d.conn.Load()
	return conn != nil && descriptor.Connected(conn)
}

// offerSocket makes a pair of sockets, lets offer pass one to the kernel, and
// keeps the other.
func (d *device) offerSocket(offer func(fd int) error) error {
	d.Close()
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("make a socket pair: %w", err)
	}
	ours := os.NewFile(uintptr(pair[1]), "nbd")
	defer ours.Close()
	for _, fd := range pair {
		// Only speed depends on it.
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, socketBufferBytes)
	}
	err = offer(pair[0])
	// Closed before ours is shown, which is then connected only if the kernel kept it.
	unix.Close(pair[0])
	if err != nil {
		return err
	}
	conn, err := net.FileConn(ours)
	if err == nil {
		d.conn.Store(conn.(*net.UnixConn))
	}
	return err
}
