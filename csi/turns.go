package csi

import (
	"context"
	"sync"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// turns lets one call at a time work on each volume. The zero value is ready to use.
type turns struct {
	// taken maps a volume to a channel that is closed when its present turn ends.
	taken sync.Map
}

func (t *turns) take(ctx context.Context, volume string) (end func(), err error) {
	for mine := make(chan struct{}); ; {
		stored, busy := t.taken.LoadOrStore(volume, mine)
		if !busy {
			return func() { t.taken.Delete(volume); close(mine) }, nil
		}
		select {
		case <-stored.(chan struct{}):
		case <-ctx.Done():
			return nil, status.Errorf(codes.Aborted, "an earlier call for volume %s has not finished", volume)
		}
	}
}
