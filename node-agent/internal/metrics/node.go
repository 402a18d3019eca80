package metrics

import (
	"github.com/godwit-storage/godwit/internal/pki"
	"github.com/godwit-storage/godwit/internal/series"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
)

var (
	poolCapacity      = series.Gauge("pool_capacity_bytes", "The size of a node's pool.")
	poolUsed          = series.Gauge("pool_used_bytes", "The space that replicas take, or other data: checkpoints and the block index.", "kind")
	poolFree          = series.Gauge("pool_free_bytes", "The space that new data may still take.")
	certificateExpiry = series.Gauge("certificate_expiry_timestamp_seconds", "When the certificate that an agent uses runs out.")
)

func describePool(to series.Sink, p blocklog.PoolStats) {
	to.Add(poolCapacity, float64(p.Capacity))
	to.Add(poolUsed, float64(p.Used), "replicas")
	to.Add(poolUsed, float64(p.Charged), "other")
	to.Add(poolFree, float64(p.Free))
}

func describeIdentity(to series.Sink, identity *pki.Identity) {
	if certificate, err := identity.Certificate(); err == nil {
		to.AddTime(certificateExpiry, certificate.Leaf.NotAfter)
	}
}
