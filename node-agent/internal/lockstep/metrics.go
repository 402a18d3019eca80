package lockstep

import (
	"net/http"

	"github.com/godwit-storage/godwit/node-agent/internal/ioswitch"
	"github.com/godwit-storage/godwit/node-agent/internal/meter"
)

type metrics struct {
	checkpoints, failovers meter.Histogram
	handler                http.Handler
}

func newMetrics(*Service) *metrics { return &metrics{handler: http.NotFoundHandler()} }

// SetMetrics gives what answers /metrics on the hypervisors' socket. Call it before Run.
func (s *Service) SetMetrics(handler http.Handler) { s.metrics.handler = handler }

// Metrics returns what SetMetrics gave.
func (s *Service) Metrics() http.Handler { return s.metrics.handler }

// Stats describes the secondaries on a node.
type Stats struct {
	Checkpoints, Failovers meter.Durations
	// LimitBytes bounds all buffers together.
	LimitBytes int64
	// Volumes is keyed by NAMESPACE/NAME.
	Volumes map[string]ioswitch.Stats
}

// Stats returns the present figures. It waits for any buffer that is being written to disk.
func (s *Service) Stats() Stats {
	all := Stats{s.metrics.checkpoints.Read(), s.metrics.failovers.Read(), s.budget.NodeBytes, map[string]ioswitch.Stats{}}
	for _, b := range s.all() {
		b.mu.Lock()
		disks, over := b.disks, b.over != nil
		b.mu.Unlock()
		for i, d := range disks {
			// One that has ended may linger beside its successor.
			name := b.vm.Namespace + "/" + b.vm.Volumes[i]
			if _, taken := all.Volumes[name]; !taken || !over {
				all.Volumes[name] = d.Stats()
			}
		}
	}
	return all
}
