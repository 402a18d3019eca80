// Package plan makes the controller's decisions about a volume: where copies
// go, which ones leave, and what its conditions say. Its functions read no
// clock and do no I/O. They edit the parts of a status that belong to the
// controller, never the membership, and applied twice they change nothing more.
package plan

import "github.com/godwit-storage/godwit/internal/limits"

// Node is what a decision knows of a storage node. The zero value stands for
// one whose StorageNode does not exist.
type Node struct {
	Zone  string
	Ready bool
	// Away means not ready for so long that its copies are to be replaced.
	Away          bool
	Unschedulable bool
	Evacuate      bool
	// Cordoned means that Kubernetes' Node is. LetGo means that besides, nothing
	// holds up its drain, so it may stop at any moment.
	Cordoned, LetGo bool
	// Capacity and Free are in bytes.
	Capacity, Free int64
	// SpaceLow means that the pool has filled to its warning level.
	SpaceLow bool
	// OvercommitPercent is zero for no limit.
	OvercommitPercent int64
	// Copies counts other volumes' copies on the node, and Promised sums their sizes.
	Copies   int
	Promised int64
	// Load is Promised with each copy counted as at most Capacity, so that one
	// vast thin volume does not make a node look taken for ever.
	Load int64
	// Freeing means that a tombstone for this volume names the node.
	Freeing bool
}

// Nodes holds the nodes by name.
type Nodes map[string]Node

// Promise counts a copy of another volume against a node.
func (nodes Nodes) Promise(name string, sizeBytes int64) {
	if n, ok := nodes[name]; ok {
		n.Copies++
		n.Promised += sizeBytes
		n.Load += min(sizeBytes, n.Capacity)
		nodes[name] = n
	}
}

// HasRoom reports whether the pool is far enough from full to take a new copy.
func (n Node) HasRoom() bool { return limits.HasRoom(n.Capacity, n.Free) }

func (n Node) allows(sizeBytes int64) bool {
	return sizeBytes <= limits.Unpromised(n.Capacity, n.Promised, n.OvercommitPercent)
}

// attraction is free space, discounted by what thin copies may yet write. Free
// space alone would send a whole burst of empty volumes to the same nodes.
func (n Node) attraction() float64 {
	return float64(n.Free) / (1 + float64(n.Load)/float64(max(n.Capacity, 1)))
}
