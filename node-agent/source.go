package nodeagent

import (
	"context"
	"errors"
	"sync"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/device"
)

var (
	errAbandoned = errors.New("the volume is deleted")
	errReadOnly  = errors.New("the device is read-only")
)

// source is the engine as the block devices see it.
type source struct {
	engine device.Source
	// opening maps the context of each open that is waiting to its opening.
	opening sync.Map
}

type opening struct {
	volume string
	cancel context.CancelCauseFunc
}

// OpenGrant implements device.Source.
func (s *source) OpenGrant(ctx context.Context, volume string, grant uint64) (blockio.Device, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	s.opening.Store(ctx, opening{volume, cancel})
	defer s.opening.Delete(ctx)
	opened, err := s.engine.OpenGrant(ctx, volume, grant&^readOnlyBit)
	switch {
	case err != nil && errors.Is(context.Cause(ctx), errAbandoned):
		return deletedVolume{}, nil
	case err == nil && grant&readOnlyBit != 0:
		return readOnlyVolume{opened}, nil
	}
	return opened, err
}

// Abandon ends the wait of the devices that were taken over after their volume was
// deleted. The engine never hears of it, so they could not even be unmounted.
func (s *source) Abandon(volume string) {
	for _, value := range s.opening.Range {
		if o, _ := value.(opening); o.volume == volume {
			o.cancel(errAbandoned)
		}
	}
}

// answer waits for a volume to answer a request. An error is an answer too.
func answer(ctx context.Context, volumes device.Source, key device.Key, r *blockio.Request) error {
	volume, err := volumes.OpenGrant(ctx, key.Volume, key.Grant)
	if err != nil {
		return err
	}
	defer volume.Close()
	if blockio.Do(ctx, volume, r) != nil {
		return ctx.Err()
	}
	return nil
}

func refuse(r *blockio.Request, err error) {
	r.Data.Release()
	r.Data = nil
	r.Done(r, err)
}

type deletedVolume struct{}

func (deletedVolume) Size() int64               { return 0 }
func (deletedVolume) Submit(r *blockio.Request) { refuse(r, errAbandoned) }
func (deletedVolume) Close()                    {}

type readOnlyVolume struct{ blockio.Device }

func (v readOnlyVolume) Submit(r *blockio.Request) {
	if r.Op.Changes() {
		refuse(r, errReadOnly)
	} else {
		v.Device.Submit(r)
	}
}
