package lockstep

import (
	"context"
	"errors"

	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// ErrNoVolume means that no volume has the name.
var ErrNoVolume = errors.New("there is no such volume")

// Side is one VM of a pair. The zero value is none.
type Side struct {
	VM      string
	Node    rep.Node
	Contact string
	// Replica is set for a secondary VM that has started, and only for that.
	Replica rep.ReplicaID
}

// Pair says which VMs have a volume. The zero value means that none does.
type Pair struct {
	Volumes            []string
	Grant              rep.Grant
	Primary, Secondary Side
}

// Paired reports whether the secondary VM has started.
func (p Pair) Paired() bool { return p.Secondary.Replica != 0 }

func (p Pair) has(vm string) bool { return p.Primary.VM == vm || p.Secondary.VM == vm }

// Volume is what the cluster says of a volume.
type Volume struct {
	ID              engine.VolumeID
	Namespace, Name string
	Config          rep.Config
	ActiveActive    bool
	// Attached means that a pod or an import has the volume, and Deleted that it waits for its users to go.
	Attached, Deleted bool
	// Filling means that it still depends on its source.
	Filling bool
	Pair    Pair
}

// revise marks the volume as changed, and returns the grant of that revision.
func (v *Volume) revise() rep.Grant {
	v.Config.Membership.Revision++
	return rep.Grant(v.Config.Membership.Revision)
}

// unready says why the pair cannot start, or is empty if it can.
func (v *Volume) unready() string {
	m := v.Config.Membership
	for _, node := range []rep.Node{v.Pair.Primary.Node, v.Pair.Secondary.Node} {
		if _, in := m.On(node); !in || !v.Config.Staying(node) {
			return "it has no copy in sync on " + string(node) + " yet"
		}
	}
	if m.Primary != v.Pair.Primary.Node {
		return "its primary has yet to move to " + string(v.Pair.Primary.Node)
	}
	if v.Filling {
		return "it is still being filled from its source"
	}
	return ""
}

// Registry is the source of agreement.
type Registry interface {
	// Amend reads a volume afresh and lets edit change its membership and its pair.
	// If that raises the revision, it stores them by compare-and-swap, and starts
	// over if another got in first. It returns what is stored. After an error other
	// than edit's the change may or may not have happened, or happen later.
	Amend(ctx context.Context, namespace, name string, edit func(*Volume) error) (Volume, error)
	// Known returns a volume as last seen. It fails with ErrNoVolume only if that is certain.
	Known(namespace, name string) (Volume, error)
	// Pairs returns the volumes that were last seen with a pair.
	Pairs() []Volume
	// PairsChanged delivers a value after any of those has changed.
	PairsChanged() <-chan struct{}
}
