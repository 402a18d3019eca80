package replication

import (
	"cmp"
	"slices"
)

// election is what a copy with no primary knows. The swap decides who is
// promoted; polling first only picks a good candidate and the set it starts with.
type election struct {
	since, pollAt Time
	// patience is how long to wait for members that cannot be reached.
	patience Time
	// heir means that the last primary chose this copy.
	heir    bool
	answers []answer
	// proposed is the last epoch that this run asked for.
	proposed Epoch
}

// answer has no Replica if the node's copy is out of service.
type answer struct {
	node Node
	at   Time
	Standing
}

func (e *election) restart(at Time) {
	e.since, e.pollAt, e.heir, e.answers = at, at, false, nil
}

func (e *election) forget(node Node) {
	e.answers = slices.DeleteFunc(e.answers, func(a answer) bool { return a.node == node })
}

func (e *election) record(a answer) {
	e.forget(a.node)
	e.answers = append(e.answers, a)
}

func (e *election) answer(node Node, now Time) (answer, bool) {
	for _, a := range e.answers {
		if a.node == node && now-a.at < 2*pollTimeout {
			return a, true
		}
	}
	return answer{}, false
}

func (r *Replica) standing() *Standing {
	return &Standing{
		Replica: r.state.ID, Promised: r.state.Promised, Head: r.state.Head,
		Suspect: r.state.Suspect, Leading: r.primary != nil, Following: r.backup != nil,
	}
}

// seek runs while the copy neither leads nor follows, so it renews no lease.
func (r *Replica) seek() {
	m, e := r.config.Membership, &r.election
	if r.state.Incomplete || r.held {
		return
	}
	member := m.Has(r.self())
	// An epoch is led once: it is promised on disk before it is used. A copy that
	// rebooted after winning one has to stand again, since it may have lost its tail.
	if member && m.Primary == r.node && m.Epoch > r.state.Promised && (!r.state.Suspect || e.proposed == m.Epoch) {
		if r.out.Due(r.swapAt) {
			r.out.start(&Lead{Epoch: m.Epoch})
		}
		return
	}
	founding := m.Epoch == 0 && r.config.Staying(r.node)
	ordered := r.config.Promote == r.node && r.state.Head.Seq > 0 // an empty copy would erase the others
	if !member && !founding && !ordered {
		return
	}
	if !founding && !r.out.Due(e.since) {
		return
	}
	peers := r.electorate(founding)
	if r.out.Due(e.pollAt) || founding && e.pollAt == e.since {
		e.pollAt = r.out.Now + retryEvery
		for _, peer := range peers {
			r.out.send(peer.Node, &Poll{})
		}
	}
	r.out.Due(e.pollAt)

	rivals, ok := r.canvass(peers)
	if !ok || !r.canSwap() {
		return
	}
	epoch, set := max(m.Epoch, r.state.Promised), []Member{r.self()}
	for _, rival := range rivals {
		if !member && !founding || r.yieldsTo(rival) {
			return // a stale copy is never promoted over a member that answers
		}
		epoch, set = max(epoch, rival.Promised), append(set, Member{rival.Replica, rival.node})
	}
	if epoch > m.Epoch && !ordered {
		return // the status is behind what the copies know, so its set may be too
	}
	e.proposed = epoch + 1
	r.swap(e.proposed, set)
}

// electorate lists the other members, or before the first epoch the other
// placed nodes, whose copies have no ID yet.
func (r *Replica) electorate(founding bool) []Member {
	peers := slices.Clone(r.config.Membership.InSync)
	if founding {
		for _, p := range r.config.Placements {
			if !p.Leaving {
				peers = append(peers, Member{Node: p.Node})
			}
		}
	}
	return slices.DeleteFunc(peers, func(m Member) bool { return m.Node == r.node })
}

// canvass returns the peers that answered, once the others have had their time.
func (r *Replica) canvass(peers []Member) (rivals []answer, ok bool) {
	e := &r.election
	patience := e.patience
	if r.state.Suspect {
		patience = suspectPatience
	}
	for _, peer := range peers {
		a, answered := e.answer(peer.Node, r.out.Now)
		switch {
		case a.Replica != 0 && (a.Replica == peer.ID || peer.ID == 0):
			rivals = append(rivals, a)
		case a.Replica != 0:
			// The node was wiped, so the member is gone for good.
		case !answered && r.linked(peer.Node) && (r.state.Suspect || !r.out.Due(e.since+pollTimeout)):
			return nil, false // its agent runs, and may be slow to open an intact copy
		case !r.out.Due(e.since + patience):
			return nil, false
		}
	}
	return rivals, true
}

// yieldsTo reports whether this copy must leave the promotion to another member.
func (r *Replica) yieldsTo(rival answer) bool {
	s := r.state
	switch {
	case rival.Leading && rival.Promised >= r.config.Membership.Epoch:
		return true
	case s.Suspect && (!rival.Suspect || s.Head.Before(rival.Head)):
		return true
	case r.election.heir, rival.Suspect && (!s.Suspect || rival.Head.Before(s.Head)):
		return false
	}
	// Both hold every completed write, so either will do. The rival gets only a
	// head start, because it may be unable to reach the API server.
	mine := answer{node: r.node, Standing: *r.standing()}
	return (rival.Following || r.preferred(rival, mine)) && !r.out.Due(r.election.since+courtesy)
}

// preferred orders candidates the same way on every node.
func (r *Replica) preferred(a, b answer) bool {
	c := r.config
	return cmp.Or(
		trueFirst(c.Staying(a.node), c.Staying(b.node)),
		trueFirst(b.Head.Before(a.Head), a.Head.Before(b.Head)),
		trueFirst(a.node == c.Membership.Primary, b.node == c.Membership.Primary),
		cmp.Compare(c.order(a.node), c.order(b.node)),
	) < 0
}

func trueFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}
