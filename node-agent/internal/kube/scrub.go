package kube

import (
	"context"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/scrub"
)

// scrubbedSlack keeps a short interval from rewriting the status after every pass.
const scrubbedSlack = time.Minute

// Scrubbed stores what the scrub knows of this node's copy, unless the status has it already.
func (c *Cluster) Scrubbed(ctx context.Context, id engine.VolumeID, report scrub.Report) error {
	c.mu.Lock()
	before := c.volumes[id]
	c.mu.Unlock()
	if before == nil || before.Status.VolumeID != string(id) {
		return nil
	}
	stored := kubeapi.ReplicaOn(&before.Status, c.Node)
	if stored == nil || stored.ID != formatID(report.Replica) {
		return nil
	}
	var finished time.Time
	if stored.ScrubbedAt != nil {
		finished = stored.ScrubbedAt.Time
	}
	if stored.Damage == report.Damage && finished.Sub(report.Finished).Abs() < scrubbedSlack {
		return nil
	}
	v := before.DeepCopy()
	entry := kubeapi.ReplicaOn(&v.Status, c.Node)
	if entry.Damage, entry.ScrubbedAt = report.Damage, nil; !report.Finished.IsZero() {
		entry.ScrubbedAt = &metav1.Time{Time: report.Finished}
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	return client.IgnoreNotFound(kubeapi.PatchStatus(ctx, c.api, before, v))
}
