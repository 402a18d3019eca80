package plan

import (
	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// A copy follows the VM in three steps: one is added on the VM's node, the
// agents make it primary, and then another is surplus. The surplus comes from
// the most crowded zone, so the copies never span fewer zones than before.

// vmNode is the node on which followVM wants a copy, or empty. A cordoned node
// is not one, or the copy that is made to let it drain would be the surplus.
func (v Volume) vmNode() string {
	if v.Spec.FollowVM != v1alpha1.FollowReplica || v.Status.Pair != nil || v.Nodes[v.Status.PreferredPrimary].Cordoned {
		return ""
	}
	return v.Status.PreferredPrimary
}

// follows reports whether a copy is to be added on the VM's node. Repairs and
// earlier moves finish first.
func (v Volume) follows() bool {
	settled := v.count(func(r v1alpha1.Replica) bool { return v.keeps(r) && v.inSync(r) })
	node := v.vmNode()
	if node == "" || v.obstacle(node) != "" || settled != v.wanted() || settled != len(v.Status.Replicas) {
		return false
	}
	// A cordoned copy would be the surplus whatever its zone.
	return v.inZone(node) == 0 || v.count(func(r v1alpha1.Replica) bool {
		return v.Nodes[r.Node].Cordoned && v.Nodes[r.Node].Zone != v.Nodes[node].Zone
	}) == 0
}

// arriving reports whether the copy on the VM's node has yet to take over. Until
// it has, the primary could not be the one to leave.
func (v Volume) arriving() bool {
	r := kubeapi.ReplicaOn(&v.Status, v.vmNode())
	return r != nil && v.keeps(*r) && r.Node != v.Status.Primary
}
