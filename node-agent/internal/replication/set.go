package replication

import "slices"

// The primary waits for a superset of the in-sync set, whatever became of its
// swaps: it waits for a joiner before proposing it, and for a leaver until the
// API server confirms that it is out. So every member holds every completed write.

// member returns the copy on a node that is in the set or may yet land in it.
func (p *primary) member(node Node) ReplicaID {
	m, ok := p.config.Membership.On(node)
	if !ok {
		m, _ = memberOn(p.proposed, node)
	}
	return m.ID
}

// awaited returns the copy on the follower's node that writes wait for, or zero.
func (p *primary) awaited(f *follower) ReplicaID {
	if id := p.member(f.node); id != 0 || f.admittedAt == 0 {
		return id
	}
	return f.replica
}

// replaced reports whether enough copies that stay are level for the leaving ones to go.
func (p *primary) replaced() bool {
	staying := 0
	if p.config.Staying(p.node) {
		staying++
	}
	for _, f := range p.followers {
		if p.levelMember(f) && p.config.Staying(f.node) {
			staying++
		}
	}
	return staying >= max(p.config.Copies, 1)
}

// tendSet proposes the set that the followers' state calls for.
func (p *primary) tendSet() {
	current, replaced := p.config.Membership, p.replaced()
	var room [8]Member
	next := append(room[:0], p.self())
	changed := len(p.proposed) > 0 // only a later swap settles an earlier one
	for _, f := range p.followers {
		m, in := current.On(f.node)
		switch {
		case in && p.stays(f, m, replaced):
			next = append(next, m)
		case in:
			changed = true
		case p.joins(f):
			next, changed = append(next, Member{f.replica, f.node}), true
		}
	}
	if changed && p.canSwap() {
		for _, m := range next {
			if !current.Has(m) && !slices.Contains(p.proposed, m) {
				p.proposed = append(p.proposed, m)
			}
		}
		p.swap(p.epoch, slices.Clone(next))
	}
}

func (p *primary) levelMember(f *follower) bool {
	return f.level() && p.config.Membership.Has(Member{f.replica, f.node})
}

func (p *primary) stays(f *follower, m Member, replaced bool) bool {
	f.admittedAt = 0 // if it is dropped while level, it joins anew
	switch {
	case replaced && !p.config.Staying(f.node):
		return false
	case f.streaming:
		return f.replica == m.ID
	}
	return !p.out.Due(f.dropAt)
}

// joins reports whether a copy outside the set is ready to be proposed: writes
// wait for it, and it has synced all that completed before they did.
func (p *primary) joins(f *follower) bool {
	if p.paired() {
		f.admittedAt = 0
		return false
	}
	if id := p.member(f.node); !f.level() || !p.config.Staying(f.node) || id != 0 && id != f.replica {
		return false
	}
	if f.admittedAt == 0 {
		if f.pressure.Full && !p.pressure.Full && len(p.config.Membership.InSync) >= p.config.MinCopies {
			// As a member it would make a working volume refuse writes.
			p.hangUp(f)
			f.helloAt = p.out.Now + fullRetry
			p.out.Due(f.helloAt)
			return false
		}
		if f.pressure.Wait {
			return false
		}
		f.admittedAt = p.head()
		p.askSync(f)
	}
	return f.synced >= f.admittedAt
}
