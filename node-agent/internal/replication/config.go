package replication

import "slices"

// Node is the name of a storage node.
type Node string

// ReplicaID is drawn at random when a copy is created and is stored with its
// data, so a wiped node comes back as a stranger. It is never zero.
type ReplicaID uint64

// Epoch rises with every start of a primary.
type Epoch uint64

// Member is a copy in the in-sync set. A node holds at most one copy of a volume.
type Member struct {
	ID   ReplicaID
	Node Node
}

// Membership is the part of a volume's status that changes only by compare-and-swap.
type Membership struct {
	// Revision rises by one with every swap. It is what a swap compares.
	Revision uint64
	// Epoch is zero until the volume has had a primary.
	Epoch   Epoch
	Primary Node
	InSync  []Member
	// Grants lists the live grants. They change under the same revision, so no
	// primary can know less of them than the one before. A swap never proposes
	// them, and returns those stored.
	Grants []Grant
	// Source is ordered in the same way, so no grant is admitted ahead of it.
	Source Source
	// Secondary is the node of the volume's secondary VM, if it has one. Only the
	// grant Writer, the primary VM's, may then change the volume.
	Secondary Node
	Writer    Grant
}

// Grant is one permission to use a volume, named by the revision that gave it. A
// primary that admits a grant has therefore seen every revocation made before it.
type Grant uint64

// Unrestricted is the grant of the node's NBD socket, which cannot be revoked.
const Unrestricted Grant = 0

func (m Membership) allows(g Grant) bool { return g == Unrestricted || slices.Contains(m.Grants, g) }

func (m Membership) revoked(g Grant) bool { return uint64(g) <= m.Revision && !m.allows(g) }

// Has reports whether the copy is in the in-sync set.
func (m Membership) Has(member Member) bool { return slices.Contains(m.InSync, member) }

// Placement is a node that the controller wants, or wanted, a copy on.
type Placement struct {
	Node Node
	// Leaving means that the copy is to leave the set, and may not join it.
	Leaving bool
}

// Config is what the cluster says about a volume.
type Config struct {
	// Size is in bytes, a multiple of the sector size.
	Size int64
	// Copies is how many copies the user wants.
	Copies int
	// MinCopies is the size of the set below which writes wait.
	MinCopies int
	// Placements lists the preferred first primary first.
	Placements []Placement
	Membership Membership
	// Promote names a node whose copy an administrator has ordered to become
	// primary although it is not in the set.
	Promote Node
	// Prefer names a node that is to become primary whenever its copy is level.
	Prefer Node
	Pins   Pins
	// Follows means that the volume was made as the far copy of another.
	Follows bool
	// Arrives means that a migration made it, and Left that one has taken it to another
	// site. Left also fences a stale copy, which has no fence in its log.
	Arrives, Left bool
}

// Merge returns next, except for what never goes back: a watch can lag behind
// the answer to our own swap.
func (c Config) Merge(next Config) Config {
	if next.Membership.Revision < c.Membership.Revision {
		next.Membership, next.Promote = c.Membership, c.Promote
	}
	next.Size = max(next.Size, c.Size)
	return next
}

// Swapped returns the configuration after a swap answered with stored.
func (c Config) Swapped(stored Membership) Config {
	if stored.Revision > c.Membership.Revision {
		c.Membership, c.Promote = stored, ""
	}
	return c
}

// Placed reports whether the node is to hold a copy, leaving or not.
func (c Config) Placed(node Node) bool { return c.order(node) >= 0 }

// Staying reports whether the node is to hold a copy and keep it.
func (c Config) Staying(node Node) bool {
	i := c.order(node)
	return i >= 0 && !c.Placements[i].Leaving
}

func (c Config) order(node Node) int {
	return slices.IndexFunc(c.Placements, func(p Placement) bool { return p.Node == node })
}

// On returns the member on a node, if there is one.
func (m Membership) On(node Node) (Member, bool) { return memberOn(m.InSync, node) }

func memberOn(members []Member, node Node) (Member, bool) {
	for _, member := range members {
		if member.Node == node {
			return member, true
		}
	}
	return Member{}, false
}
