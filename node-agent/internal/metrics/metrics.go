// Package metrics turns the plain figures of an agent's parts into Prometheus's
// format. It keeps no series: each scrape describes what exists then.
// docs/monitoring.md lists the metrics.
package metrics

import (
	"log/slog"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"

	"github.com/godwit-storage/godwit/internal/pki"
	"github.com/godwit-storage/godwit/internal/series"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/lockstep"
	"github.com/godwit-storage/godwit/node-agent/internal/meter"
	"github.com/godwit-storage/godwit/node-agent/internal/scrub"
)

// Parts are what an agent's metrics describe.
type Parts struct {
	Engine        *engine.Engine
	Pairs         *lockstep.Service
	Identity      *pki.Identity
	Scrubs        *scrub.Service
	ScrubInterval time.Duration
}

// Agent answers scrapes. It is safe for concurrent use.
type Agent struct {
	http.Handler
	parts atomic.Pointer[Parts]
	pairs lastKnown[lockstep.Stats]
}

// New returns an Agent that describes only its process until Watch is called.
func New(node string, log *slog.Logger) *Agent {
	a, registry := &Agent{}, prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	prometheus.WrapRegistererWith(prometheus.Labels{"node": node}, registry).MustRegister(series.Collector(a.collect))
	a.Handler = series.Handler(registry, log)
	return a
}

// Watch adds the parts.
func (a *Agent) Watch(parts Parts) { a.parts.Store(&parts) }

func (a *Agent) collect(to series.Sink) {
	to.Build()
	parts := a.parts.Load()
	if parts == nil {
		return
	}
	describePool(to, parts.Engine.Pool().Stats())
	describeIdentity(to, parts.Identity)
	scrubs := parts.Scrubs.Stats()
	describeScrubs(to, scrubs, parts.ScrubInterval)
	for _, v := range parts.Engine.Stats() {
		namespace, name := split(v.Export)
		if v.Traffic != nil {
			describeTraffic(to, v.Traffic, namespace, name)
			held, waited := parts.Engine.Throttled(v.ID)
			to.Add(throttledRequests, float64(held), namespace, name)
			to.Add(throttledSeconds, waited.Seconds(), namespace, name)
		}
		if v.Copy != nil {
			describeCopy(to, v.Copy, namespace, name)
			if scrubbed, ok := scrubs.Copies[v.ID]; ok {
				describeScrubbed(to, scrubbed, namespace, name)
			}
		}
	}
	if stats := a.pairs.get(parts.Pairs.Stats); stats != nil {
		describePairs(to, stats)
	}
}

func split(export string) (namespace, name string) {
	namespace, name, _ = strings.Cut(export, "/")
	return namespace, name
}

func addDurations(to series.Sink, f series.Family, d meter.Durations, labels ...string) {
	buckets := make(map[float64]uint64, len(d.Within))
	for i, count := range d.Within {
		buckets[meter.Bounds[i]] = count
	}
	to.AddHistogram(f, d.Count, d.Seconds, buckets, labels...)
}
