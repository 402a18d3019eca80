package metrics

import (
	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/series"
)

var (
	nodeCondition = series.Gauge("node_condition", "1 if a StorageNode's condition is true, and otherwise 0.", "node", "condition")
	promised      = series.Gauge("pool_promised_bytes", "The summed sizes of the volumes that have a copy on a node.", "node")
	promiseLimit  = series.Gauge("pool_promise_limit_bytes", "The most that may be promised on a node whose overcommit is limited.", "node")
)

func describeNodes(to series.Sink, nodes []v1alpha1.StorageNode) {
	for i := range nodes {
		n := &nodes[i]
		addConditions(to, nodeCondition, n.Status.Conditions, n.Name)
		if n.Status.Promised != nil {
			to.Add(promised, float64(n.Status.Promised.Value()), n.Name)
		}
		if percent := n.Status.OvercommitPercent; percent > 0 {
			to.Add(promiseLimit, float64(n.Status.Capacity.Value())*float64(percent)/100, n.Name)
		}
	}
}
