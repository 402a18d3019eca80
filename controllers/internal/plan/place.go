package plan

import (
	"cmp"
	"fmt"
	"hash/crc32"
	"maps"
	"slices"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/limits"
)

// Grow raises status.size to spec.size, unless a node's overcommit limit forbids it, or a migration has fixed the size.
func (v Volume) Grow() {
	if len(v.growthBlockers()) == 0 && v.Status.Migration == nil {
		v.Status.Size = max(v.Status.Size, kubeapi.WantedSize(v.ReplicatedVolume))
	}
}

func (v Volume) growthBlockers() []string {
	size := kubeapi.WantedSize(v.ReplicatedVolume)
	if size <= v.Status.Size {
		return nil
	}
	return Holders(v.filter(func(r v1alpha1.Replica) bool { return !r.Leaving && !v.Nodes[r.Node].allows(size) }))
}

// Missing is the number of copies that Place tries to add.
func (v Volume) Missing() int {
	if !v.rearrangeable() {
		return 0
	}
	if v.follows() {
		return max(1, v.rescues())
	}
	return max(len(v.pairLacks()), v.wanted()-v.count(v.keeps), v.rescues())
}

// Place adds as many of the missing copies as it finds nodes for: in the zone
// with the fewest, and there on the VM's node or else the one with the most room.
func (v Volume) Place() {
	first := len(v.Status.Replicas) == 0
	if v.rearrangeable() && v.follows() {
		v.Status.Replicas = append(v.Status.Replicas, v1alpha1.Replica{Node: v.vmNode()})
	}
	for range v.Missing() {
		eligible := slices.DeleteFunc(slices.Collect(maps.Keys(v.Nodes)), func(name string) bool { return v.obstacle(name) != "" })
		if len(eligible) == 0 {
			break
		}
		best := slices.MinFunc(eligible, func(a, b string) int {
			return cmp.Or(
				falseFirst(!slices.Contains(v.pairNodes(), a), !slices.Contains(v.pairNodes(), b)),
				cmp.Compare(v.inZone(a), v.inZone(b)),
				falseFirst(a != v.vmNode(), b != v.vmNode()),
				cmp.Compare(v.Nodes[b].attraction(), v.Nodes[a].attraction()),
				cmp.Compare(a, b))
		})
		v.Status.Replicas = append(v.Status.Replicas, v1alpha1.Replica{Node: best})
	}
	if n := len(v.Status.Replicas); first && n > 0 {
		// The first entry becomes the first primary, and primaries do the reading.
		// The roomiest node should not get them all.
		turn := int(crc32.ChecksumIEEE([]byte(v.Status.VolumeID))>>1) % n
		v.Status.Replicas = slices.Concat(v.Status.Replicas[turn:], v.Status.Replicas[:turn])
	}
}

// obstacle says why a node cannot take a new copy, or is empty if it can.
func (v Volume) obstacle(name string) string {
	switch node := v.Nodes[name]; {
	case kubeapi.ReplicaOn(&v.Status, name) != nil:
		return "already holding a copy"
	case !node.Ready:
		return "not ready"
	case node.Evacuate:
		return "being evacuated"
	case node.Cordoned:
		return "cordoned"
	case node.Unschedulable:
		return "unschedulable"
	case node.Freeing:
		return "still freeing an old copy"
	case !node.HasRoom():
		return "out of space"
	case node.Copies >= limits.MaxCopiesPerNode:
		return fmt.Sprintf("at the limit of %d copies", limits.MaxCopiesPerNode)
	case !node.allows(v.Status.Size):
		return "limited by overcommitPercent"
	}
	return ""
}

// Holders returns the nodes of the replicas.
func Holders(replicas []v1alpha1.Replica) []string {
	var names []string
	for _, r := range replicas {
		names = append(names, r.Node)
	}
	return names
}
