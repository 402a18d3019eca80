package host

import (
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// Config returns what the cluster last said about the volume.
func (h *Host) Config() rep.Config { return h.config }

// Serving returns the epoch in which this node serves as primary, or zero.
func (h *Host) Serving() rep.Epoch {
	if h.copy == nil {
		return 0
	}
	return h.copy.Serving()
}

// Clients counts the attachments that the primary on this node serves.
func (h *Host) Clients() int {
	if h.copy == nil {
		return 0
	}
	return h.copy.Clients()
}

// Store returns the node's copy, or nil if it is not in service. Only an errand may change what it holds.
func (h *Host) Store() *replica.Store {
	if h.copy == nil {
		return nil
	}
	return h.copy.store
}

// Lease returns for how much longer this node is sure to be the only primary. It is
// for what acts outside the cluster, where no epoch fences it.
func (h *Host) Lease() time.Duration {
	if h.copy == nil {
		return 0
	}
	return max(0, h.copy.LeaseEnds()-h.env.Now())
}
