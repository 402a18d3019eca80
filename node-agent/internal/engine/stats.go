package engine

import (
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	"github.com/godwit-storage/godwit/node-agent/internal/meter"
	"github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// statsEvery is how often a runner publishes its copy's figures. An idle one wakes that often anyway.
const statsEvery = time.Second

// VolumeStats describes a volume that has a copy or a client on this node. Its
// counts start again once it has had neither.
type VolumeStats struct {
	ID     VolumeID
	Export string
	// Traffic is nil if no measured client has opened the volume.
	Traffic *meter.Traffic
	// Copy is nil unless the node's copy is in service.
	Copy *CopyStats
}

// CopyStats describes a copy as it was up to a second ago, or when its runner got stuck.
type CopyStats struct {
	blocklog.Stats
	host.Counts
}

// published is what others may know of a runner without waiting for it.
type published struct {
	requests atomic.Pointer[meter.Requests]
	copy     atomic.Pointer[CopyStats]
	// due belongs to the runner.
	due replication.Time
}

func (r *runner) publish() {
	p, store := &r.published, r.host.Store()
	if store == nil {
		p.copy.Store(nil)
		p.due = 0
	} else if now := r.Now(); now >= p.due {
		p.copy.Store(&CopyStats{store.Log().Stats(), r.host.Counts()})
		p.due = now.Truncate(statsEvery) + statsEvery
	}
}

// Stats describes the exports, each once. It waits for no volume and no disk.
func (e *Engine) Stats() (all []VolumeStats) {
	runners := map[string]*runner{}
	e.mu.RLock()
	for id, r := range e.runners {
		if export := e.volumes[id].Export; e.exports[export] == id {
			runners[export] = r
		}
	}
	e.mu.RUnlock()
	for export, r := range runners {
		v := VolumeStats{ID: VolumeID(r.id.String()), Export: export, Copy: r.published.copy.Load()}
		if requests := r.published.requests.Load(); requests != nil {
			v.Traffic = new(requests.Read())
		}
		all = append(all, v)
	}
	return all
}

// Measure has Stats count the requests of d, which holds the volume open.
func (e *Engine) Measure(volume VolumeID, d blockio.Device) blockio.Device {
	r := e.runnerOf(volume)
	if r == nil {
		return d // it has just been deleted
	}
	r.published.requests.CompareAndSwap(nil, new(meter.Requests))
	return r.published.requests.Load().Measure(d)
}

// Exported returns the volume that has a name, if any does.
func (e *Engine) Exported(name string) VolumeID {
	e.mu.RLock()
	defer e.mu.RUnlock()
	if id := e.exports[name]; id != uuid.Nil {
		return VolumeID(id.String())
	}
	return ""
}
