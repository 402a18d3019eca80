package engine

import (
	"context"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/node-agent/internal/replication"
	"github.com/godwit-storage/godwit/node-agent/internal/throttle"
)

// VolumeID names a volume's data for life. It is a UUID in its usual text form.
type VolumeID string

// Assignment is what the cluster says about one volume.
type Assignment struct {
	ID VolumeID
	// Export is the name that clients open: NAMESPACE/NAME.
	Export string
	Config replication.Config
	// ReadOnly is what clients are told. The primary decides for itself.
	ReadOnly  bool
	Mirror    agentapi.MirrorSettings
	Migration agentapi.MigrationSettings
	// Rates limit the requests of this node's clients.
	Rates throttle.Rates
	// SourceLost means that the site which the volume migrated from is not to be waited for.
	SourceLost bool
}

// Report is the state of this node's copy of a volume.
type Report struct {
	// Replica is zero if the copy could not be opened or created.
	Replica replication.ReplicaID
	// Fault says why the copy is out of service. It is empty for a working one.
	Fault string
	// Full means that the copy has no room for new data.
	Full bool
	// Incomplete means that the copy holds no state that the volume ever had.
	Incomplete bool
}

// Usage describes the node's pool, in bytes.
type Usage struct {
	Capacity int64
	Used     int64
	Free     int64
}

// Cluster is the engine's only way to the source of agreement.
type Cluster interface {
	// Swap stores next if the stored revision is next.Revision-1. Unless it
	// fails, it returns the membership that is stored afterwards, whoever wrote
	// it. After an error the swap may or may not have happened, or happen later.
	Swap(ctx context.Context, id VolumeID, next replication.Membership) (replication.Membership, error)
	// Report is called when the state of a copy changes. It must not block.
	Report(id VolumeID, report Report)
}
