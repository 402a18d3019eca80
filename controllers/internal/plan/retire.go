package plan

import (
	"cmp"
	"slices"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// Retire marks as leaving the copies beyond spec.replicas, and those whose
// replacement is in sync. A mark is never taken back.
func (v Volume) Retire() {
	if !v.rearrangeable() {
		return
	}
	allowed := v.wanted()
	if v.arriving() {
		allowed++
	}
	// A stranded volume's surplus is the copy that will let its node drain.
	for v.count(v.keeps) > allowed && !v.stranded() {
		v.leave(v.byWorth(func(r v1alpha1.Replica) bool { return v.keeps(r) && !v.anchored(r.Node) })[0])
	}
	for _, old := range v.byWorth(func(r v1alpha1.Replica) bool { return !r.Leaving && !v.keeps(r) }) {
		others := v.count(func(r v1alpha1.Replica) bool { return r.Node != old.Node && !r.Leaving && v.inSync(r) })
		if others >= v.wanted() {
			v.leave(old)
		}
	}
}

// RetireFailed marks as leaving the failed copies that the volume runs without,
// and reports whether there were any. They do not wait for a replacement, which
// may need their node.
func (v Volume) RetireFailed() bool {
	// A takeover may be about to make the secondary's copy the only member.
	if !v.hasPrimary() || v.secondary() != "" {
		return false
	}
	failed := v.filter(func(r v1alpha1.Replica) bool {
		return !r.Leaving && r.Fault != "" && !kubeapi.InSet(&v.Status, r.Node)
	})
	for _, r := range failed {
		v.leave(r)
	}
	return len(failed) > 0
}

// Freeable lists the nodes whose leaving copy may be destroyed. Ask it of a
// stored status: only a stored mark stops a copy from joining the set again.
func (v Volume) Freeable() []string {
	return Holders(v.filter(func(r v1alpha1.Replica) bool {
		// A failed copy does not wait for the set to reach minReplicas. With no
		// spare node it never would.
		return !kubeapi.Needed(&v.Status, r.Node) && !v.holdsLastPin(r) && (v.ready() || (r.Fault != "" && v.hasPrimary()))
	}))
}

// holdsLastPin reports whether a checkpoint that is not yet stored has no better
// copy than this one. A copy that joins later never gets its pin, even on a holder's node.
func (v Volume) holdsLastPin(r v1alpha1.Replica) bool {
	return slices.ContainsFunc(v.Status.Pins, func(pin v1alpha1.Pin) bool {
		elsewhere := v.count(func(other v1alpha1.Replica) bool {
			return other.Node != r.Node && !other.Leaving && v.inSync(other) &&
				slices.Contains(pin.Holders, other.Node) && slices.Contains(pin.Copies, other.ID)
		})
		// One that is being taken may have any holders.
		return len(pin.Holders) == 0 || slices.Contains(pin.Holders, r.Node) && elsewhere == 0
	})
}

func (v Volume) leave(r v1alpha1.Replica) { kubeapi.ReplicaOn(&v.Status, r.Node).Leaving = true }

// byWorth returns the matching copies, the most expendable first. Among equals
// that is the one placed last.
func (v Volume) byWorth(is func(v1alpha1.Replica) bool) []v1alpha1.Replica {
	replicas := v.filter(is)
	slices.Reverse(replicas)
	slices.SortStableFunc(replicas, func(a, b v1alpha1.Replica) int {
		return cmp.Or(
			falseFirst(kubeapi.HealthyMember(&v.Status, a), kubeapi.HealthyMember(&v.Status, b)),
			falseFirst(v.Nodes[a.Node].Ready, v.Nodes[b.Node].Ready),
			falseFirst(!v.Nodes[a.Node].Cordoned, !v.Nodes[b.Node].Cordoned),
			falseFirst(a.Node == v.Status.Primary, b.Node == v.Status.Primary),
			falseFirst(!a.Full, !b.Full),
			cmp.Compare(v.inZone(b.Node), v.inZone(a.Node)))
	})
	return replicas
}

func falseFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case b:
		return -1
	}
	return 1
}

// WithdrawPromotion cancels an order that the return of a member has made
// needless. Left standing, it could promote the stale copy in a later outage.
func (v Volume) WithdrawPromotion() {
	if v.hasPrimary() {
		v.Status.Promote = ""
	}
}
