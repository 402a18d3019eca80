package kube

import (
	"context"
	"maps"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/node-agent/internal/blockindex"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
)

// Indexed notes that this node's index has every write to a volume before an instant.
func (c *Cluster) Indexed(volumeID string, before time.Time) {
	c.mu.Lock()
	c.catalog.indexed[engine.VolumeID(volumeID)] = before
	c.mu.Unlock()
	c.catalog.reports.Add(engine.VolumeID(volumeID))
}

// withdrawIndexed has the status of this node's volumes drop what is no longer true.
func (c *Cluster) withdrawIndexed(now blockindex.Catalog, volumes map[engine.VolumeID]*v1alpha1.ReplicatedVolume) {
	led := map[engine.VolumeID]bool{}
	for _, image := range now.Images {
		led[engine.VolumeID(image.Key)] = image.Node == c.Node
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	maps.DeleteFunc(c.catalog.indexed, func(id engine.VolumeID, _ time.Time) bool { return !led[id] })
	for id, v := range volumes {
		if index := v.Status.Index; index != nil && v.Status.Primary == c.Node && (!led[id] || index.Node != c.Node) {
			c.catalog.reports.Add(id)
		}
	}
}

func (c *Cluster) storeIndexed(ctx context.Context, id engine.VolumeID) error {
	c.mu.Lock()
	before := c.volumes[id]
	at, indexed := c.catalog.indexed[id]
	c.mu.Unlock()
	if before == nil || before.Status.VolumeID != string(id) || before.Status.Primary != c.Node {
		return nil
	}
	v := before.DeepCopy()
	if v.Status.Index = nil; indexed {
		v.Status.Index = &v1alpha1.IndexStatus{Node: c.Node, UpToDateAt: metav1.NewMicroTime(at)}
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	return client.IgnoreNotFound(kubeapi.PatchStatus(ctx, c.api, before, v))
}
