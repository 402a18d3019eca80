// Package kernelnbd makes block devices with the kernel's nbd driver. The driver
// itself holds I/O while its socket is dead, and takes a new one.
//
// A device has one connection and no command timeout. Only in that setting does a
// request's timer leave a live socket alone, however long the volume holds the
// request, and resend the request if the socket has since been replaced.
package kernelnbd

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"strings"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/godwit-storage/godwit/internal/nbdproto"
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/device/frontend"
)

const (
	// deadSeconds is how long I/O waits for a new socket: ten years.
	deadSeconds = 10 * 365 * 24 * 60 * 60
	// resendMilliseconds is the period of each request's timer, 30 s by default. It
	// bounds the wait after a restart. The kernel logs a line whenever it fires.
	resendMilliseconds = "2000"

	serverFlags = nbdproto.FlagHasFlags | nbdproto.FlagSendFlush | nbdproto.FlagSendFUA |
		nbdproto.FlagSendTrim | nbdproto.FlagSendWriteZeroes
)

var driver = frontend.Driver{Prefix: "nbd", LabelAttribute: "backend"}

// FrontEnd implements frontend.FrontEnd.
type FrontEnd struct {
	RunDir string
	Log    *slog.Logger
}

// LeavesPartitionsAlone reports whether the module is loaded with max_part=0.
// Otherwise the kernel reads the partition table of every device.
func LeavesPartitionsAlone() bool {
	value, err := os.ReadFile("/sys/module/nbd/parameters/max_part")
	return err == nil && strings.TrimSpace(string(value)) == "0"
}

// CanHang reports whether the running kernel grows a device under the lock that a
// new socket needs, as Linux does from 6.9 on. See device.Grow.
func CanHang() bool {
	var name unix.Utsname
	_ = unix.Uname(&name) // it cannot fail
	var major, minor int
	_, err := fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &major, &minor)
	return err != nil || major > 6 || major == 6 && minor >= 9
}

// Check implements frontend.FrontEnd. It makes the kernel load the module if it can.
func (f FrontEnd) Check() error {
	conn, _, err := dial()
	if err != nil {
		return err
	}
	if !LeavesPartitionsAlone() {
		f.Log.Warn("the host will scan volumes for partitions; load the nbd module with max_part=0")
	}
	if CanHang() {
		f.Log.Warn("on this kernel, killing the agent while an nbd device grows hangs the node; prefer the fuse front end")
	}
	return conn.Close()
}

// Create implements frontend.FrontEnd.
func (f FrontEnd) Create(_ context.Context, label string, sizeBytes int64) (frontend.Device, error) {
	d := &device{runDir: f.RunDir, log: f.Log, disk: frontend.Disk{Driver: driver, Label: label}}
	err := d.offerSocket(func(fd int) (err error) {
		d.disk.Index, err = connect(label, func(a *netlink.AttributeEncoder) {
			a.Uint64(attrSizeBytes, 0)
			a.Uint64(attrBlockSizeBytes, blockio.SectorSize)
			a.Uint64(attrServerFlags, serverFlags)
			a.Uint64(attrTimeout, 0)
			a.Uint64(attrDeadConnTimeout, deadSeconds)
			encodeSocket(a, fd)
		})
		return err
	})
	if err != nil {
		return nil, err
	}
	f.Log.Debug("connected an nbd device", "label", label)
	if err := setUp(d.disk, sizeBytes); err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

// setUp gives the size last. The other steps may wait for the requests in flight,
// and an empty device has none.
func setUp(disk frontend.Disk, sizeBytes int64) error {
	// Netlink could set the timer only with a command timeout.
	if err := os.WriteFile(disk.Attribute("queue/io_timeout"), []byte(resendMilliseconds), 0); err != nil {
		return fmt.Errorf("shorten the resend timer: %w", err)
	}
	// "blockdev --setro" by an earlier user of the number would still hold.
	if err := disk.WhileOpen(func(fd int) error { return unix.IoctlSetPointerInt(fd, unix.BLKROSET, 0) }); err != nil {
		return fmt.Errorf("allow writes: %w", err)
	}
	return setSize(disk, sizeBytes)
}

// Disks implements frontend.FrontEnd.
func (FrontEnd) Disks() (map[string]frontend.Disk, error) { return driver.Disks() }

// Adopt implements frontend.FrontEnd.
func (f FrontEnd) Adopt(disk frontend.Disk) frontend.Device {
	return &device{runDir: f.RunDir, log: f.Log, disk: disk}
}
