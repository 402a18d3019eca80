package plan

import (
	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// LastCopyOn reports whether the volume would have fewer than minReplicas copies
// in sync without the node's, and without those on nodes that were let go.
func (v Volume) LastCopyOn(node string) bool {
	r := kubeapi.ReplicaOn(&v.Status, node)
	if r == nil {
		return false
	}
	// A member counts before its node has reported its ID, and while the node is not ready.
	member := kubeapi.HealthyMember(&v.Status, *r) || (r.ID == "" && kubeapi.InSet(&v.Status, node))
	others := v.count(func(r v1alpha1.Replica) bool {
		return r.Node != node && v.inSync(r) && !r.Leaving && !v.Nodes[r.Node].LetGo
	})
	return member && others < int(v.Spec.MinReplicas)
}

// stranded reports whether the volume depends on cordoned nodes. Whichever of
// them are let go, one then holds a last copy, and otherwise none does.
func (v Volume) stranded() bool {
	cordoned := v.count(func(r v1alpha1.Replica) bool { return v.inSync(r) && v.Nodes[r.Node].Cordoned })
	elsewhere := v.count(func(r v1alpha1.Replica) bool { return v.inSync(r) && !r.Leaving && !v.Nodes[r.Node].Cordoned })
	return cordoned > 0 && elsewhere < int(v.Spec.MinReplicas)
}

// rescues is the number of copies that a stranded volume lacks on other nodes.
// One that is catching up there will serve as well as a new one, and sooner.
func (v Volume) rescues() int {
	if !v.stranded() {
		return 0
	}
	return int(v.Spec.MinReplicas) - v.count(func(r v1alpha1.Replica) bool {
		node := v.Nodes[r.Node]
		return v.keeps(r) && node.Ready && !node.Cordoned && (!r.Full || v.inSync(r))
	})
}
