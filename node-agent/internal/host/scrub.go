package host

import (
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// Config returns what the cluster last said about the volume.
func (h *Host) Config() rep.Config { return h.config }

// Condemn takes a copy out of service for a fault that was found from outside,
// unless it has gone already. A primary hands over first.
func (h *Host) Condemn(s *replica.Store, cause error) {
	if h.Store() == s {
		h.out.Now = h.env.Now()
		h.copy.Retire()
		h.fail(cause)
	}
}
