// Package metrics describes the cluster's objects in Prometheus's format. Only the
// leading controller does, so that a standby doubles no series.
// docs/monitoring.md lists the metrics.
package metrics

import (
	"context"
	"log/slog"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	runtimemetrics "sigs.k8s.io/controller-runtime/pkg/metrics"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/series"
)

// patience is how long a scrape waits for a cache that is still filling.
const patience = 2 * time.Second

var leader = series.Gauge("controller_leader", "1 while a controller leads and can read the cluster, and otherwise 0.")

// Cluster answers scrapes. The zero value is a standby's. It is safe for concurrent use.
type Cluster struct {
	cache atomic.Pointer[client.Reader]
	// lags maps the key of a mirrored volume to its last lag, which is fresher than its status.
	lags sync.Map
}

// Lead describes what a cache holds, until ctx ends.
func (c *Cluster) Lead(ctx context.Context, cache client.Reader) {
	c.cache.Store(&cache)
	<-ctx.Done()
	c.cache.Store(nil)
	c.lags.Clear()
}

// Handler also serves what controller-runtime counts, and the figures of the process.
func (c *Cluster) Handler(log *slog.Logger) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(series.Collector(func(to series.Sink) {
		to.Build()
		o, err := c.read()
		if err != nil {
			log.Warn("cannot read the cluster for a scrape", "error", err)
		}
		if to.AddBool(leader, o != nil); o != nil {
			c.describeVolumes(to, o.volumes.Items)
			describeNodes(to, o.nodes.Items)
			describeCheckpoints(to, o.checkpoints.Items, o.volumes.Items)
			describeSchedules(to, o.schedules.Items)
			describeRepositories(to, o.repositories.Items)
			describeSites(to, o.sites.Items)
			describeMigrations(to, o.migrations.Items)
		}
	}))
	return series.Handler(prometheus.Gatherers{registry, runtimemetrics.Registry}, log)
}

// objects are the cache's own, and must not be changed.
type objects struct {
	volumes      v1alpha1.ReplicatedVolumeList
	nodes        v1alpha1.StorageNodeList
	checkpoints  v1alpha1.VolumeCheckpointList
	schedules    v1alpha1.CheckpointScheduleList
	repositories v1alpha1.CheckpointRepositoryList
	sites        v1alpha1.RemoteSiteList
	migrations   v1alpha1.WANMigrationList
}

// read returns all or nothing: a part would pass for a cluster with nothing wrong.
func (c *Cluster) read() (*objects, error) {
	cache := c.cache.Load()
	if cache == nil {
		return nil, nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	o := &objects{}
	for _, list := range []client.ObjectList{&o.volumes, &o.nodes, &o.checkpoints, &o.schedules, &o.repositories, &o.sites, &o.migrations} {
		if err := (*cache).List(ctx, list, client.UnsafeDisableDeepCopy); err != nil {
			return nil, err
		}
	}
	return o, nil
}

// addConditions leaves out reasons and messages, which would make a new series at each change.
func addConditions(to series.Sink, f series.Family, conditions []metav1.Condition, labels ...string) {
	for _, c := range conditions {
		to.AddBool(f, c.Status == metav1.ConditionTrue, append(labels, c.Type)...)
	}
}
