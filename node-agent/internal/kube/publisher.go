package kube

import (
	"context"
	"fmt"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/version"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
)

const (
	publishEvery = time.Second
	zoneRefresh  = time.Minute
	// usageRefresh is how long a small change in used space may go unpublished.
	usageRefresh = 10 * time.Second
	// usageRefreshPerNode lengthens that in a large cluster, where every agent hears every write.
	usageRefreshPerNode = time.Second / 2
	mebibyte            = 1 << 20
)

// publisher keeps this agent's StorageNode in being and up to date.
type publisher struct {
	*Cluster
	// labelledZone is the Node's zone, as of zoneRead.
	labelledZone string
	zoneRead     time.Time
	usageWritten time.Time
}

func (c *Cluster) publishNode(ctx context.Context) {
	p := publisher{Cluster: c}
	warn := c.warner(ctx, "publish this StorageNode")
	for {
		warn(p.publish(ctx))
		select {
		case <-ctx.Done():
			return
		case <-c.nodeChanged:
		case <-time.After(publishEvery):
		}
		// Two agents under one name would otherwise overwrite each other without rest.
		if !ctxtime.Sleep(ctx, 50*time.Millisecond) {
			return
		}
	}
}

func (p *publisher) publish(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	before := p.getSelf()
	if before == nil {
		return p.api.Create(ctx, &v1alpha1.StorageNode{ObjectMeta: metav1.ObjectMeta{Name: p.Node}})
	}
	node := before.DeepCopy()
	status := &node.Status

	request, err := p.Identity.Request([]byte(status.CertificateRequest))
	if err != nil {
		return err
	}
	if string(request) != status.CertificateRequest {
		status.CertificateRequest, status.Certificate = string(request), ""
	}
	if status.Certificate != "" {
		p.warner(ctx, "install this node's certificate")(p.Identity.Install([]byte(status.Certificate), []byte(status.TrustBundle)))
	}
	status.Address, status.Zone = p.Address, p.zone(ctx, status.Zone)
	status.Version = version.String()
	usage := p.engine.Usage()
	moved := usageMoved(status, usage, time.Since(p.usageWritten) >= p.usageRest(status, usage))
	if moved {
		status.Capacity, status.Used, status.Free = *wholeMebibytes(usage.Capacity), wholeMebibytes(usage.Used), wholeMebibytes(usage.Free)
	}
	if err := kubeapi.PatchStatus(ctx, p.api, before, node); err != nil {
		return client.IgnoreNotFound(err)
	}
	if moved {
		p.usageWritten = time.Now()
	}
	return nil
}

// zone returns the zone to publish, which is the present one until a better is known.
func (p *publisher) zone(ctx context.Context, present string) string {
	if p.Zone != "" {
		return p.Zone
	}
	if time.Since(p.zoneRead) >= zoneRefresh {
		var node corev1.Node
		if err := p.api.Get(ctx, client.ObjectKey{Name: p.Node}, &node); client.IgnoreNotFound(err) != nil {
			p.warner(ctx, "find this node's zone")(fmt.Errorf("read Node %s: %w", p.Node, err))
			return present
		}
		p.labelledZone, p.zoneRead = node.Labels[corev1.LabelTopologyZone], time.Now()
	}
	return p.labelledZone
}

// usageRest grows with the cluster, except near a full pool, where small steps decide placements.
func (c *Cluster) usageRest(status *v1alpha1.StorageNodeStatus, usage engine.Usage) time.Duration {
	if status.Free == nil || min(usage.Free, status.Free.Value()) < usage.Capacity/50 {
		return usageRefresh
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return max(usageRefresh, time.Duration(len(c.addresses))*usageRefreshPerNode)
}

// usageMoved reports whether usage is worth a write. Free space drifts by itself
// on a shared file system, so only a large step in it counts.
func usageMoved(status *v1alpha1.StorageNodeStatus, usage engine.Usage, rested bool) bool {
	if status.Used == nil || status.Free == nil {
		return true
	}
	step := max(usage.Capacity/100, mebibyte)
	far := func(published *resource.Quantity, bytes int64) bool {
		difference := published.Value() - wholeMebibytes(bytes).Value()
		return difference >= step || -difference >= step
	}
	return far(&status.Capacity, usage.Capacity) || far(status.Used, usage.Used) || far(status.Free, usage.Free) ||
		(rested && !status.Used.Equal(*wholeMebibytes(usage.Used)))
}

// wholeMebibytes rounds down, so that kubectl prints a unit rather than ten digits.
func wholeMebibytes(bytes int64) *resource.Quantity {
	return resource.NewQuantity(max(bytes, 0)/mebibyte*mebibyte, resource.BinarySI)
}
