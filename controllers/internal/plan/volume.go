package plan

import (
	"slices"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// Volume is a volume together with its surroundings.
type Volume struct {
	*v1alpha1.ReplicatedVolume
	Nodes Nodes
}

func (v Volume) wanted() int { return int(v.Spec.Replicas) }

// inSync reports whether the copy is a working member on a ready node.
func (v Volume) inSync(r v1alpha1.Replica) bool {
	return v.Nodes[r.Node].Ready && kubeapi.HealthyMember(&v.Status, r)
}

// keeps reports whether the copy counts towards spec.replicas. One that does
// not is leaving, or is to be replaced.
func (v Volume) keeps(r v1alpha1.Replica) bool {
	node := v.Nodes[r.Node]
	// An absent member stays: it holds every write, and may be the only one to.
	// A copy that was never made has no data that is worth waiting for.
	absent := (node.Away || !node.Ready && r.ID == "") && !kubeapi.InSet(&v.Status, r.Node)
	return !r.Leaving && r.Fault == "" && !node.Evacuate && !absent
}

func (v Volume) count(is func(v1alpha1.Replica) bool) int { return len(v.filter(is)) }

func (v Volume) filter(is func(v1alpha1.Replica) bool) []v1alpha1.Replica {
	return slices.DeleteFunc(slices.Clone(v.Status.Replicas), func(r v1alpha1.Replica) bool { return !is(r) })
}

func (v Volume) hasPrimary() bool {
	primary := kubeapi.ReplicaOn(&v.Status, v.Status.Primary)
	return primary != nil && v.inSync(*primary)
}

func (v Volume) ready() bool {
	return v.hasPrimary() && len(v.Status.InSync) >= int(v.Spec.MinReplicas)
}

// rearrangeable reports whether copies may come and go. While a volume that has
// held data has no primary they may not: a new copy would have no source, and
// any old one may be what an administrator has to promote.
// Nor may they while a pair runs on them.
func (v Volume) rearrangeable() bool {
	return v.Status.Epoch == 0 || v.hasPrimary() && v.secondary() == ""
}

// inZone counts the kept copies in a node's zone.
func (v Volume) inZone(node string) int {
	return v.count(func(r v1alpha1.Replica) bool { return v.keeps(r) && v.Nodes[r.Node].Zone == v.Nodes[node].Zone })
}
