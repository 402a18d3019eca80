// Package series is how the agent and the controller speak to Prometheus. Their
// series are made afresh for each scrape, so none outlives what it describes.
package series

import (
	"log/slog"
	"net/http"
	"runtime"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/godwit-storage/godwit/internal/version"
)

// Family is a metric's name, help and labels. Every name gets the prefix godwit_.
type Family struct {
	desc *prometheus.Desc
	kind prometheus.ValueType
}

func newFamily(kind prometheus.ValueType, name, help string, labels []string) Family {
	return Family{prometheus.NewDesc("godwit_"+name, help, labels, nil), kind}
}

// Gauge declares a family for Add.
func Gauge(name, help string, labels ...string) Family {
	return newFamily(prometheus.GaugeValue, name, help, labels)
}

// Counter declares a family for Add.
func Counter(name, help string, labels ...string) Family {
	return newFamily(prometheus.CounterValue, name, help, labels)
}

// Histogram declares a family for AddHistogram.
func Histogram(name, help string, labels ...string) Family {
	return newFamily(prometheus.UntypedValue, name, help, labels)
}

// Sink takes the series of one scrape. One that is invalid is left out and logged.
type Sink chan<- prometheus.Metric

// Add gives a series its value.
func (s Sink) Add(f Family, value float64, labels ...string) {
	metric, err := prometheus.NewConstMetric(f.desc, f.kind, value, labels...)
	s.send(f, metric, err)
}

// AddTime gives an instant, in seconds since 1970.
func (s Sink) AddTime(f Family, t time.Time, labels ...string) {
	s.Add(f, float64(t.UnixMilli())/1e3, labels...)
}

// AddBool gives 1 or 0.
func (s Sink) AddBool(f Family, holds bool, labels ...string) {
	value := 0.0
	if holds {
		value = 1
	}
	s.Add(f, value, labels...)
}

// AddHistogram gives the cumulative counts by upper bound.
func (s Sink) AddHistogram(f Family, count uint64, sum float64, buckets map[float64]uint64, labels ...string) {
	metric, err := prometheus.NewConstHistogram(f.desc, count, sum, buckets, labels...)
	s.send(f, metric, err)
}

func (s Sink) send(f Family, metric prometheus.Metric, err error) {
	if err != nil {
		metric = prometheus.NewInvalidMetric(f.desc, err)
	}
	s <- metric
}

var buildInfo = Gauge("build_info", "Always 1. The labels name the release.", "version", "goversion")

// Build names the program's release.
func (s Sink) Build() { s.Add(buildInfo, 1, version.String(), runtime.Version()) }

// Collector is called for each scrape.
type Collector func(Sink)

// Describe implements prometheus.Collector. Saying nothing leaves the set of families open.
func (Collector) Describe(chan<- *prometheus.Desc) {}

// Collect implements prometheus.Collector.
func (c Collector) Collect(to chan<- prometheus.Metric) { c(to) }

// scrapesMax bounds the memory that callers of an open port can make a process spend.
const scrapesMax = 8

// Handler answers scrapes with what can be gathered, and logs what cannot.
func Handler(from prometheus.Gatherer, log *slog.Logger) http.Handler {
	return promhttp.HandlerFor(from, promhttp.HandlerOpts{
		ErrorHandling: promhttp.ContinueOnError, ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelWarn), MaxRequestsInFlight: scrapesMax,
	})
}
