package device

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/node-agent/internal/device/frontend"
)

const (
	// closeTime lets a passing holder, such as udev, finish.
	closeTime  = time.Second
	closePause = 5 * time.Millisecond
)

// Detach flushes the key's device and removes it. A flush that fails or hangs is
// logged and does not stop it.
//
// It returns ErrBusy while something has the device open. The holder's I/O goes on,
// but the decision stands: the device goes when it is closed, maybe before the next
// call. The kernel has no way to ask whether a device is open without that effect.
func (m *Manager) Detach(ctx context.Context, key Key) error {
	err := m.inTurn(ctx, key, func(ctx context.Context, s *slot) (err error) {
		for _, d := range slices.Clone(s.devices) {
			err = errors.Join(err, m.remove(ctx, s, d))
		}
		return err
	})
	if err != nil {
		return fmt.Errorf("detach volume %s: %w", key.Volume, err)
	}
	return nil
}

func (m *Manager) remove(ctx context.Context, s *slot, d *served) error {
	if d.record.Stage != leaving {
		if err := m.advance(d, leaving); err != nil {
			return err
		}
	}
	d.retryAt = time.Now().Add(removePause)
	d.log.Debug("recorded that a device leaves")
	flushErr := d.flush(ctx)
	if ctx.Err() != nil {
		return ctx.Err()
	} else if flushErr != nil && !errors.Is(flushErr, frontend.ErrLost) {
		d.log.Warn("removing a block device without a flush", "error", flushErr)
	}

	disk := d.device.Disk()
	for deadline, retired := time.Now().Add(closeTime), false; ; {
		if exists, err := disk.Exists(); err != nil {
			return err
		} else if !exists {
			d.log.Debug("the kernel has removed a device")
			return m.forget(s, d)
		}
		// A request in flight means a holder. If that one is waiting in its close,
		// opening the device would wait too, where no signal reaches it.
		if idle, err := disk.Idle(); err != nil {
			return err
		} else if idle && !retired {
			if err := d.device.Retire(ctx, errors.Is(flushErr, errStalled)); err != nil {
				return fmt.Errorf("remove %s: %w", disk.Path(), err)
			}
			deadline, retired = time.Now().Add(closeTime), true
			continue
		}
		if time.Now().After(deadline) || !ctxtime.Sleep(ctx, closePause) {
			return fmt.Errorf("%s: %w", disk.Path(), ErrBusy)
		}
	}
}

// forget drops a device that the kernel no longer has.
func (m *Manager) forget(s *slot, d *served) error {
	if err := m.records.remove(d.record.label); err != nil {
		return err
	}
	d.stop()
	s.devices = slices.DeleteFunc(s.devices, func(other *served) bool { return other == d })
	d.log.Info("block device removed")
	return nil
}
