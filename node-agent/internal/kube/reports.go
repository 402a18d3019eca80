package kube

import (
	"context"
	"strings"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
)

const faultBytesMax = 512

// Report implements engine.Cluster. The report is kept, and stored again
// whenever the volume's status says something else.
func (c *Cluster) Report(id engine.VolumeID, report engine.Report) {
	// JSON would alter invalid UTF-8, and the stored report would never match.
	report.Fault = strings.ToValidUTF8(report.Fault[:min(len(report.Fault), faultBytesMax)], "?")
	c.mu.Lock()
	c.reports[id] = report
	c.mu.Unlock()
	c.reportQueue.Add(id)
}

func (c *Cluster) storeReport(ctx context.Context, id engine.VolumeID) error {
	c.mu.Lock()
	before := c.volumes[id]
	report, reported := c.reports[id]
	c.mu.Unlock()
	if !reported || before == nil || before.Status.VolumeID != string(id) {
		return nil
	}
	v := before.DeepCopy()
	entry := kubeapi.ReplicaOn(&v.Status, c.Node)
	if entry == nil {
		return nil
	}
	entry.ID, entry.Fault, entry.Full, entry.Incomplete = formatID(report.Replica), report.Fault, report.Full, report.Incomplete
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	return client.IgnoreNotFound(kubeapi.PatchStatus(ctx, c.api, before, v))
}

func (c *Cluster) forgetReport(id engine.VolumeID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.reports, id)
}
