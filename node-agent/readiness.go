package nodeagent

import (
	"context"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/device"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/kube"
	"github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const probeTime = 2 * time.Second

// probeOf reads a volume as a client on this node would.
func probeOf(volumes device.Source) kube.Probe {
	return func(ctx context.Context, id engine.VolumeID) bool {
		ctx, cancel := context.WithTimeout(ctx, probeTime)
		defer cancel()
		key := device.Key{Volume: string(id), Grant: uint64(replication.Unrestricted)}
		// Unlike a read, this does not queue behind the volume's I/O limits. It needs the same lease.
		return answer(ctx, volumes, key, &blockio.Request{Op: blockio.Status, Length: blockio.SectorSize}) == nil
	}
}
