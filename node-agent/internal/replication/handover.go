package replication

import "slices"

// A hand-over keeps the API server out of the guest's pause. The primary invites an
// heir, which wins the next epoch while it still follows, and only then claims the
// volume. Until that, the primary is like any that has not heard of its successor:
// it waits for every member, so the heir holds every write that it completes.

// handOver invites an heir if this copy is leaving or another is preferred. The set
// syncs first, which leaves little for the syncs that the guest then waits for.
func (p *primary) handOver() {
	heir := p.heir()
	switch {
	case heir != "" && !p.config.Staying(p.node) && p.replaced():
	case heir != "" && heir == p.config.Prefer && p.config.Staying(heir):
	default:
		p.parting = 0
		return
	}
	if !p.out.Due(p.inviteAt) {
		return
	}
	if p.parting == 0 {
		p.parting = p.head()
	}
	if p.durable < p.parting {
		return
	}
	if p.invitations > 0 && !p.config.Staying(p.node) {
		// Any heir will do, and the last may be unable to reach the API server.
		heirs := slices.DeleteFunc(slices.Clone(p.followers), func(f *follower) bool { return !p.levelMember(f) || !p.config.Staying(f.node) })
		heir = heirs[p.invitations%len(heirs)].node
	}
	p.parting, p.inviteAt, p.invitations = 0, p.out.Now+2*invitation, p.invitations+1
	p.out.Due(p.inviteAt)
	p.out.send(heir, &Invite{p.follower(heir).stream})
}

// inherit takes up an invitation, and reports whether the copy still follows.
func (b *backup) inherit() bool {
	m := b.config.Membership
	switch {
	case b.won(m):
		if b.claimEnds == 0 {
			b.claimEnds = b.out.Now + electAfter
			b.out.send(b.leader, &Claim{b.stream})
		}
		if b.out.Due(b.claimEnds) {
			b.unfollow() // and wait the lease out
			b.out.Wake = b.out.Now
			return false
		}
	case b.out.Now < b.invitedUntil && b.fitToInherit() && b.canSwap():
		b.election.proposed = m.Epoch + 1
		b.swap(m.Epoch+1, m.InSync)
	}
	return true
}

// fitToInherit also declines an invitation that goes by an older preference, and
// lets a promise to an earlier primary run out before the guest has to wait for it.
func (b *backup) fitToInherit() bool {
	c := b.config
	return c.Membership.Epoch == b.stream.Epoch && c.Membership.Has(b.self()) && c.Staying(b.node) && !b.held &&
		(c.Prefer != b.leader || !c.Staying(b.leader)) && b.out.Due(b.promiseEnds)
}

// won reports whether the membership is the one that this copy proposed when invited.
func (b *backup) won(m Membership) bool {
	return b.invitedUntil != 0 && m.Epoch == b.stream.Epoch+1 && m.Primary == b.node
}

// heir picks a level member to take over: one that stays if there is any, and
// among those the preferred one.
func (p *primary) heir() (heir Node) {
	for _, f := range p.followers {
		better := heir == "" || !p.config.Staying(heir) || f.node == p.config.Prefer && p.config.Staying(f.node)
		if better && p.levelMember(f) {
			heir = f.node
		}
	}
	return heir
}
