package device

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/device/frontend"
)

const (
	// flushTime is how long a volume may take over a flush before it counts as stalled.
	flushTime   = 5 * time.Second
	reopenPause = time.Second
)

var errStalled = errors.New("the volume does not answer")

// served is one kernel device and the goroutine that serves it. The holder of its
// key's turn may call its methods.
type served struct {
	record record
	device frontend.Device
	log    *slog.Logger
	// sizeBytes is a size that the kernel is known to have reached.
	sizeBytes int64
	// reported is whether its loss has been logged.
	reported bool
	// retryAt is when watch may next try to remove or grow it.
	retryAt time.Time

	cancel context.CancelFunc
	// opened is closed when volume is set, and ended when serving has stopped.
	opened, ended chan struct{}
	volume        blockio.Device
	// flushed gets the outcome of a flush that is still in flight.
	flushed chan error
}

// serve starts serving a device. If volume is nil it opens one, while the I/O waits.
func (m *Manager) serve(r record, device frontend.Device, volume blockio.Device) *served {
	ctx, cancel := context.WithCancel(context.Background())
	s := &served{
		record: r, device: device, cancel: cancel, opened: make(chan struct{}), ended: make(chan struct{}),
		log: m.options.Log.With("volume", r.key.Volume, "grant", r.key.Grant, "device", device.Disk().Path()),
	}
	go func() {
		defer close(s.ended)
		if volume == nil {
			if volume = s.open(ctx, m.options.Source, r.key); volume == nil {
				return
			}
		}
		s.volume = volume
		close(s.opened)
		if err := device.Serve(ctx, volume); err != nil && !errors.Is(err, frontend.ErrLost) {
			// Its I/O would wait for ever. A new agent can take it over.
			m.fail(fmt.Errorf("serve %s: %w", device.Disk().Path(), err))
		}
	}()
	return s
}

func (s *served) open(ctx context.Context, source Source, key Key) blockio.Device {
	for !s.device.Lost() {
		volume, err := source.OpenGrant(ctx, key.Volume, key.Grant)
		if err == nil {
			return volume
		}
		if ctx.Err() == nil {
			s.log.Warn("cannot open the volume; the device's I/O waits", "error", err)
		}
		if !ctxtime.Sleep(ctx, reopenPause) {
			break
		}
	}
	return nil
}

// stop closes the volume only when serving has ended. Closing fails the requests
// that it holds, and the kernel must keep those for the next agent.
func (s *served) stop() {
	s.cancel()
	<-s.ended
	if s.volume != nil {
		s.volume.Close()
	}
	s.device.Close()
}

// flush returns errStalled if the volume takes too long, or is not open in time.
func (s *served) flush(ctx context.Context) error {
	patience := time.NewTimer(flushTime)
	defer patience.Stop()
	select {
	case <-s.opened:
	case <-s.ended:
		if !closed(s.opened) {
			return frontend.ErrLost
		}
	case <-patience.C:
		return errStalled
	case <-ctx.Done():
		return ctx.Err()
	}
	// Wait out a flush that was given up on, so that they do not pile up.
	for fresh := false; ; {
		if s.flushed == nil {
			outcome := make(chan error, 1)
			s.flushed, fresh = outcome, true
			s.volume.Submit(&blockio.Request{Op: blockio.Flush, Done: func(_ *blockio.Request, err error) { outcome <- err }})
		}
		select {
		case err := <-s.flushed:
			if s.flushed = nil; fresh {
				return err
			}
		case <-patience.C:
			return errStalled
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// behind reports whether the volume may be larger than the kernel knows.
func (s *served) behind() bool { return closed(s.opened) && s.volume.Size() > s.sizeBytes }

// grow returns the device's size, which it first raises to the volume's.
func (s *served) grow(ctx context.Context) (int64, error) {
	select {
	case <-s.opened:
	case <-s.ended:
	case <-ctx.Done():
		return 0, ctx.Err()
	}
	if closed(s.ended) {
		return 0, frontend.ErrLost
	}
	want := s.volume.Size()
	size, err := s.device.Disk().Size()
	if err == nil && size < want {
		// The kernel may wait for the requests in flight, where no signal reaches
		// it. So go in only if the volume answers, even if it is with an error.
		if err := s.flush(ctx); errors.Is(err, errStalled) || ctx.Err() != nil {
			return 0, errors.Join(err, ctx.Err())
		}
		if err := s.device.Grow(ctx, want); err != nil {
			return 0, err
		}
		if size, err = s.device.Disk().Size(); err == nil && size < want {
			err = fmt.Errorf("the kernel still sees %d bytes of %d", size, want)
		} else if err == nil {
			s.log.Info("block device grown", "bytes", size)
		}
	}
	if err != nil {
		return 0, err
	}
	s.sizeBytes = size
	return size, nil
}

func closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
