package replication

// handOver passes the volume on if this copy is leaving or another is preferred,
// and reports whether it did. The set syncs first, while the guest goes on, which
// leaves little for the syncs that the guest then waits for.
func (p *primary) handOver() bool {
	heir := p.heir()
	switch {
	case heir != "" && !p.config.Staying(p.node) && p.replaced():
	case heir != "" && heir == p.config.Prefer && p.config.Staying(heir):
	default:
		p.parting = 0
		return false
	}
	if !p.out.Due(p.handOverAt) {
		return false
	}
	if p.parting == 0 {
		p.parting = p.head()
	}
	if p.durable < p.parting {
		return false
	}
	p.handOverAt = p.out.Now + handOverRetry
	p.stepDown(heir)
	return true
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
