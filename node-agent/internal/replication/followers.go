package replication

import (
	"slices"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
)

// follower is the primary's view of the copy on another node.
type follower struct {
	node Node
	// replica is the copy that last answered there, and leaseEnds its promise.
	replica   ReplicaID
	leaseEnds Time
	// dropAt is when a member that has no stream leaves the set. It is zero while
	// the member is level.
	dropAt  Time
	helloAt Time

	progress
}

// progress lasts for one stream.
type progress struct {
	stream    Stream
	openedAt  Time
	streaming bool
	// streamed is the head when the follower began to get every change.
	streamed Seq
	// parked is a sweep that waits for repairs.
	parked *Sweep
	// caughtUp means that Level was sent.
	caughtUp bool

	applied, synced, syncAsked Seq
	pressure                   blocklog.Pressure
	backlog                    []batch
	backlogBytes               int64
	// heardAt is when the follower last moved, or last had nothing to do.
	heardAt Time

	// admittedAt is the head when writes began to wait for this joiner.
	admittedAt Seq
}

type batch struct {
	seq   Seq
	bytes int64
}

// level reports whether the follower holds all that it acknowledges as applied.
func (f *follower) level() bool { return f.synced != 0 }

func (p *primary) follower(node Node) *follower {
	for _, f := range p.followers {
		if f.node == node {
			return f
		}
	}
	return nil
}

// tendFollowers keeps a stream to every other node that has or wants a copy.
func (p *primary) tendFollowers() {
	for _, m := range p.config.Membership.InSync {
		p.track(m.Node)
	}
	for _, placement := range p.config.Placements {
		if !placement.Leaving {
			p.track(placement.Node)
		}
	}
	p.followers = slices.DeleteFunc(p.followers, func(f *follower) bool {
		unwanted := p.member(f.node) == 0 && !p.config.Staying(f.node)
		if unwanted {
			p.hangUp(f)
		}
		return unwanted
	})
	for _, f := range p.followers {
		if f.streaming {
			p.watch(f)
		}
		if !f.streaming && p.linked(f.node) && p.out.Due(f.helloAt) {
			p.greet(f)
		}
	}
}

func (p *primary) track(node Node) {
	if node == p.node || p.follower(node) != nil {
		return
	}
	f := &follower{node: node, dropAt: p.out.Now + helloTimeout}
	if !p.linked(node) {
		f.dropAt = p.out.Now + dropAfter
	}
	p.followers = append(p.followers, f)
}

func (p *primary) greet(f *follower) {
	if f.stream.Number == 0 {
		p.streams++
		f.stream, f.openedAt = Stream{p.epoch, p.streams}, p.out.Now
	}
	p.out.send(f.node, &Hello{f.stream, p.state.History, p.member(f.node)})
	// A copy that is out of service never answers, so ask it less and less often.
	f.helloAt = p.out.Now + min(retryEvery+(p.out.Now-f.openedAt)/4, 10*retryEvery)
	p.out.Due(f.helloAt)
}

// watch ends the stream of a follower that has stopped.
func (p *primary) watch(f *follower) {
	awaited := p.awaited(f) != 0
	timeout := stallTimeout
	switch {
	case !awaited && f.backlogBytes > p.limits.Backlog && f.node != p.config.Membership.Secondary:
		timeout = joinerStall
	case len(f.backlog) > 0, awaited && (!f.level() || f.synced < f.syncAsked || f.pressure.Wait):
	case slices.ContainsFunc(p.repairs, func(r *repair) bool { return r.awaits(f) }):
	default:
		f.heardAt = Never
		p.resumeSweep(f)
		return
	}
	f.heardAt = min(f.heardAt, p.out.Now)
	if p.out.Due(f.heardAt + timeout) {
		p.hangUp(f)
		f.dropAt = p.out.Now
		return
	}
	p.resumeSweep(f)
}

func (p *primary) hangUp(f *follower) {
	if f.stream.Number != 0 {
		p.out.send(f.node, &Bye{f.stream})
	}
	p.endStream(f)
}

// endStream keeps the lease that the follower has given, which it honours.
func (p *primary) endStream(f *follower) {
	f.progress = progress{}
	f.helloAt = p.out.Now + backOff
	if f.dropAt == 0 || f.dropAt > p.out.Now+dropAfter {
		f.dropAt = p.out.Now + dropAfter
	}
}

func (p *primary) fromFollower(f *follower, message Message) {
	switch m := message.(type) {
	case *Bye:
		p.endStream(f)
	case *Claim:
		p.stepDown("")
	case *Welcome:
		f.streaming, f.streamed, f.heardAt = true, p.head(), p.out.Now
		f.replica, f.leaseEnds = m.Replica, f.openedAt+Lease
	case *Ack:
		p.acked(f, m)
	case *Fetch:
		f.heardAt = p.out.Now
		p.out.start(&Sweep{Range: m.Range, Streamed: f.streamed, Urgent: p.awaited(f) == f.replica, stream: f.stream})
	case *HaveBlock:
		f.heardAt = p.out.Now
		p.borrowed(f, m)
	}
}

func (p *primary) acked(f *follower, m *Ack) {
	if m.Applied > p.head() || m.Synced > m.Applied || m.Synced != 0 && !f.caughtUp {
		p.hangUp(f)
		return
	}
	if m.Applied > f.applied || m.Synced > f.synced {
		f.heardAt = p.out.Now
	}
	f.applied, f.synced, f.pressure = m.Applied, m.Synced, m.Pressure
	if f.level() {
		f.dropAt = 0
	}
	n := 0
	for ; n < len(f.backlog) && f.backlog[n].seq <= f.applied; n++ {
		f.backlogBytes -= f.backlog[n].bytes
	}
	f.backlog = slices.Delete(f.backlog, 0, n)
}

func (p *primary) askSync(f *follower) {
	f.syncAsked = p.head()
	p.out.send(f.node, &Barrier{f.stream})
}

// broadcast sends a change to joiners too, so a catch-up needs only one pass
// however fast the guest writes.
func (p *primary) broadcast(change Change) {
	bytes := dataBytes(change.Records) + requestCost
	for _, f := range p.followers {
		if f.streaming {
			f.backlog, f.backlogBytes = append(f.backlog, batch{change.Seq, bytes}), f.backlogBytes+bytes
			p.out.send(f.node, &Append{f.stream, change})
		}
	}
}

func (p *primary) backlogged() bool {
	return slices.ContainsFunc(p.followers, func(f *follower) bool { return f.backlogBytes > p.limits.Backlog })
}

func (p *primary) swept(j *Sweep) {
	i := slices.IndexFunc(p.followers, func(f *follower) bool { return f.stream == j.stream })
	if i < 0 {
		return
	}
	f := p.followers[i]
	switch {
	case j.Err != nil:
		p.hangUp(f)
	case len(j.Bad) > 0 && j.repairs == nil:
		// What cannot be repaired goes out on the second try, still failing its checksum.
		for _, bad := range j.Bad {
			j.repairs = append(j.repairs, p.startRepair(bad))
		}
		f.parked = j
	default:
		p.out.send(f.node, &Blocks{f.stream, j.Part})
		if j.Part.Next == blocklog.Blocks {
			f.caughtUp = true
			p.out.send(f.node, &Level{f.stream, Summary{p.state.Head, p.state.Size, slices.Clone(p.state.Origins), p.state.Traits}})
		}
	}
}

func (p *primary) resumeSweep(f *follower) {
	if j := f.parked; j != nil && !slices.ContainsFunc(j.repairs, func(r *repair) bool { return !r.ended }) {
		f.parked = nil
		p.out.start(j)
	}
}
