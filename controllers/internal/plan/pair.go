package plan

import (
	"slices"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// pairNodes lists the nodes of the volume's VMs, each of which needs a copy.
func (v Volume) pairNodes() []string {
	switch pair := v.Status.Pair; {
	case pair == nil:
		return nil
	case pair.Secondary == nil:
		return []string{pair.Primary.Node}
	default:
		return []string{pair.Primary.Node, pair.Secondary.Node}
	}
}

// pairLacks lists those that have none, and can take one.
func (v Volume) pairLacks() []string {
	return slices.DeleteFunc(v.pairNodes(), func(node string) bool { return v.obstacle(node) != "" })
}

// pairWithout returns one that is left without after placing, or is empty.
func (v Volume) pairWithout() string {
	for _, node := range v.pairNodes() {
		if kubeapi.ReplicaOn(&v.Status, node) == nil && v.obstacle(node) != "" {
			return node
		}
	}
	return ""
}

// anchored reports whether a node's copy is under a VM, and so is never the surplus.
// A cordoned node's is, or the copy that is made to let it drain would be.
func (v Volume) anchored(node string) bool {
	return node == v.vmNode() || slices.Contains(v.pairNodes(), node) && !v.Nodes[node].Cordoned
}

// secondary is the node whose copy a secondary VM runs on, or empty.
func (v Volume) secondary() string {
	if pair := v.Status.Pair; pair != nil && pair.State == v1alpha1.PairPaired && pair.Secondary != nil {
		return pair.Secondary.Node
	}
	return ""
}
