package lockstep

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

var (
	bufferBytes = prometheus.NewDesc("godwit_lockstep_buffer_bytes",
		"Memory in a secondary's buffer for the primary VM's writes (pvm) or its own (svm).", []string{"namespace", "volume", "buffer"}, nil)
	mergedBlocks = prometheus.NewDesc("godwit_lockstep_merged_blocks_total",
		"Blocks that both VMs wrote alike, and that went to disk before a checkpoint.", []string{"namespace", "volume"}, nil)
	spilledBlocks = prometheus.NewDesc("godwit_lockstep_spilled_blocks_total",
		"Blocks that were kept on disk because the buffers were at their limit.", []string{"namespace", "volume"}, nil)
)

// metrics describes the secondaries on this node.
type metrics struct {
	service                *Service
	registry               *prometheus.Registry
	checkpoints, failovers prometheus.Histogram
}

func newMetrics(s *Service) *metrics {
	seconds := func(name, help string) prometheus.Histogram {
		return prometheus.NewHistogram(prometheus.HistogramOpts{Name: name, Help: help, Buckets: prometheus.ExponentialBuckets(0.001, 2, 14)})
	}
	m := &metrics{
		service: s, registry: prometheus.NewRegistry(),
		checkpoints: seconds("godwit_lockstep_checkpoint_seconds", "Time to commit a VM checkpoint on a secondary's disks."),
		failovers:   seconds("godwit_lockstep_failover_seconds", "Time for a secondary's disks to take over, less the wait for the primary's lease."),
	}
	m.registry.MustRegister(m, m.checkpoints, m.failovers)
	return m
}

// Metrics serves the metrics in Prometheus's format.
func (s *Service) Metrics() http.Handler {
	return promhttp.HandlerFor(s.metrics.registry, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError})
}

// Describe implements prometheus.Collector.
func (m *metrics) Describe(to chan<- *prometheus.Desc) {
	to <- bufferBytes
	to <- mergedBlocks
	to <- spilledBlocks
}

// Collect implements prometheus.Collector.
func (m *metrics) Collect(to chan<- prometheus.Metric) {
	for _, b := range m.service.all() {
		b.mu.Lock()
		disks := b.disks
		b.mu.Unlock()
		for i, d := range disks {
			stats, namespace, volume := d.Stats(), b.vm.Namespace, b.vm.Volumes[i]
			to <- prometheus.MustNewConstMetric(bufferBytes, prometheus.GaugeValue, float64(stats.PVMBytes), namespace, volume, "pvm")
			to <- prometheus.MustNewConstMetric(bufferBytes, prometheus.GaugeValue, float64(stats.SVMBytes), namespace, volume, "svm")
			to <- prometheus.MustNewConstMetric(mergedBlocks, prometheus.CounterValue, float64(stats.MergedBlocks), namespace, volume)
			to <- prometheus.MustNewConstMetric(spilledBlocks, prometheus.CounterValue, float64(stats.SpilledBlocks), namespace, volume)
		}
	}
}
