// Package device presents volumes as kernel block devices that outlive the agent.
//
// While no agent runs, I/O on a device waits. The next agent takes the device
// over, under the same major and minor numbers, and the I/O goes on.
package device

import (
	"context"
	"errors"
	"log/slog"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
)

var (
	// ErrBusy says that something still has the device open.
	ErrBusy = errors.New("the device is still open")
	// ErrNotAttached says that a key has no device to resize.
	ErrNotAttached = errors.New("the volume has no device on this node")
)

// Key names a device. A volume can have several on one node: a revoked one that
// is still open, and its successor.
type Key struct {
	Volume string // a UUID
	Grant  uint64
}

// Source is the engine behind the devices.
type Source interface {
	// OpenGrant blocks until the source has heard of the volume. A revoked grant
	// opens, and its I/O fails.
	OpenGrant(ctx context.Context, volume string, grant uint64) (blockio.Device, error)
}

// Options describe a Manager.
type Options struct {
	// RunDir is a folder of the host that outlives the pod but not a reboot.
	RunDir string
	// FrontEnd is "auto", "nbd" or "fuse". It applies to new devices only.
	FrontEnd string
	Source   Source
	Log      *slog.Logger
}

// Attached is a device that exists.
type Attached struct {
	Key
	Path string
}
