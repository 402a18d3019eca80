package device

import (
	"context"
	"errors"
	"fmt"
	"slices"
)

// Attach returns the path of the key's device, which it makes if there is none or
// the last was lost. It returns ErrBusy while a device that Detach found busy is
// still open: two live devices of one key would each have a page cache.
func (m *Manager) Attach(ctx context.Context, key Key) (path string, err error) {
	err = m.inTurn(ctx, key, func(ctx context.Context, s *slot) error {
		d, err := m.current(ctx, s)
		if d == nil && err == nil {
			d, err = m.create(ctx, s, key)
		}
		if err != nil {
			return err
		}
		path = d.device.Disk().Path()
		return d.device.Disk().EnsureNode()
	})
	if err != nil {
		return "", fmt.Errorf("attach volume %s: %w", key.Volume, err)
	}
	return path, nil
}

// current returns the slot's working device, or else clears the way for a new one.
func (m *Manager) current(ctx context.Context, s *slot) (*served, error) {
	for _, d := range slices.Clone(s.devices) {
		exists, err := d.device.Disk().Exists()
		switch stage := d.record.Stage; {
		case err != nil:
		case !exists:
			err = m.forget(s, d)
		case d.unwanted():
			if err = m.remove(ctx, s, d); errors.Is(err, ErrBusy) && d.device.Lost() {
				err = nil
			}
		case stage == attached && d.device.Lost():
			err = m.advance(d, replaced)
		case stage == attached:
			return d, nil
		}
		if err != nil {
			return nil, err
		}
	}
	return nil, nil
}

func (m *Manager) create(ctx context.Context, s *slot, key Key) (*served, error) {
	name, err := m.choose()
	if err != nil {
		return nil, err
	}
	volume, err := m.options.Source.OpenGrant(ctx, key.Volume, key.Grant)
	if err != nil {
		return nil, err
	}
	// The record goes first, so that a crash leaves no device without one.
	r := record{FrontEnd: name, Stage: making, label: newLabel(key), key: key}
	if err := m.records.store(r); err != nil {
		volume.Close()
		return nil, err
	}
	m.options.Log.Debug("recorded a new device", "label", r.label)

	f := m.frontEnds[name]
	device, failure := f.Create(ctx, r.label, volume.Size())
	if failure != nil {
		disks, err := f.Disks()
		disk, exists := disks[r.label]
		if !exists {
			volume.Close()
			if err == nil {
				err = m.records.remove(r.label)
			}
			return nil, errors.Join(failure, err)
		}
		device = f.Adopt(disk)
	}
	// Even half a device is served, until watch has removed it: udev may be reading it.
	d := m.serve(r, device, volume)
	s.devices = append(s.devices, d)
	if failure != nil {
		return nil, failure
	}
	d.log.Debug("made a device")
	if err := m.advance(d, attached); err != nil {
		return nil, err
	}
	d.log.Info("block device attached", "frontEnd", name)
	return d, nil
}

func (m *Manager) advance(d *served, to stage) error {
	r := d.record
	r.Stage = to
	if err := m.records.store(r); err != nil {
		return err
	}
	d.record = r
	return nil
}

// Resize makes the kernel see the volume's present size, and returns it.
func (m *Manager) Resize(ctx context.Context, key Key) (sizeBytes int64, err error) {
	err = m.inTurn(ctx, key, func(ctx context.Context, s *slot) (err error) {
		for _, d := range s.devices {
			if d.record.Stage == attached {
				sizeBytes, err = d.grow(ctx)
				return err
			}
		}
		return ErrNotAttached
	})
	if err != nil {
		return 0, fmt.Errorf("resize the device of volume %s: %w", key.Volume, err)
	}
	return sizeBytes, nil
}
