package replication

import "github.com/godwit-storage/godwit/node-agent/internal/blocklog"

// primary is a copy during one reign.
type primary struct {
	*Replica
	epoch Epoch
	// ledAt is the value of Replica.stored that holds the start of the reign.
	ledAt uint64
	// serving is set once earlier leases have run out and the whole set is level.
	serving bool

	followers []*follower
	streams   uint64
	// proposed lists the joiners named in a swap at the present revision. Any of
	// those swaps may yet land, so they count as members until the revision moves.
	proposed []Member

	// held is what the whole set has handed to its kernel, and durable what it
	// has synced. barrier is what it has been asked to sync.
	held, durable, barrier Seq
	barrierAt              Time
	// parting is what the set is to sync before a hand-over, or zero.
	parting Seq
	// inviteAt holds off the next hand-over after one that no heir took up.
	inviteAt    Time
	invitations int

	clients []*client
	// turn is the client whose changes are looked at first.
	turn    int
	writeAt Time
	write   Write

	unheld, unsynced []waiter
	// queries wait for the lease or a repair, and answers for the set to hold what they saw.
	queries, answers []*Query
	repairs          []*repair

	// errands wait their turn, and settling ones for the set to sync. They and
	// the clients go first in turns.
	errands, settling []*Errand
	errandsFirst      bool
	cuts              []*cut
	// movedAt is the last change that left the volume between two states.
	movedAt Seq

	// rebaseFrom is how far the source of generation rebaseOf is taken on.
	rebaseOf   uint64
	rebaseFrom blocklog.Block
}

func (r *Replica) led(j *Lead) {
	if j.Err != nil {
		r.swapAt = r.out.Now + backOff
		return
	}
	r.stored++
	r.primary = &primary{Replica: r, epoch: j.Epoch, ledAt: r.sync()}
}

// stepDown ends the reign. No read is answered afterwards, so the lease can be
// surrendered; but not before the last primary's has run out, which a joiner
// knows nothing of.
func (r *Replica) stepDown(heir Node) {
	p := r.primary
	for _, f := range p.followers {
		if p.serving && f.stream.Number != 0 {
			r.out.send(f.node, &Resign{f.stream, f.node == heir})
		} else {
			p.hangUp(f)
		}
	}
	p.dismissClients()
	p.abandonErrands()
	r.primary = nil
	r.election.restart(r.out.Now + electAfter)
	r.election.patience = 0
}

func (p *primary) head() Seq { return p.state.Head.Seq }

func (p *primary) tick() {
	if p.synced < p.ledAt {
		return
	}
	p.tendFollowers()
	p.tendSet()
	p.tendRepairs()
	set := p.survey()
	if set.level {
		p.held, p.durable = max(p.held, set.applied), max(p.durable, set.synced)
		p.serving = p.serving || p.out.Due(p.promiseEnds)
	}
	if !p.serving {
		return
	}
	if set.level { // or the heir would inherit a member that is about to be dropped
		p.handOver()
	}
	if p.rebasing() {
		p.rebase()
		return
	}
	p.relay()
	p.greetClients()
	p.tendQueries(set.leaseEnds)
	p.requestSync()
	if len(p.config.Membership.InSync) < p.config.MinCopies {
		return
	}
	p.complete()
	p.settleErrands(set.leaseEnds)
	// Last, because its result changes the head that the steps above rely on.
	p.tendWrites(set.pressure)
}

// survey is the worst case over this copy and every one that it waits for.
type survey struct {
	level           bool
	applied, synced Seq
	leaseEnds       Time
	pressure        blocklog.Pressure
}

func (p *primary) survey() survey {
	s := survey{level: true, applied: p.head(), synced: p.syncedHead, leaseEnds: Never, pressure: p.pressure}
	for _, f := range p.followers {
		id := p.awaited(f)
		if id == 0 {
			if f.node == p.config.Membership.Secondary {
				s.pressure.Delay = max(s.pressure.Delay, f.pressure.Delay)
			}
			continue
		}
		if f.replica != id {
			s.level, s.leaseEnds = false, 0
			continue
		}
		s.level = s.level && f.level()
		s.applied, s.synced = min(s.applied, f.applied), min(s.synced, f.synced)
		s.leaseEnds = min(s.leaseEnds, f.leaseEnds)
		s.pressure.Delay = max(s.pressure.Delay, f.pressure.Delay)
		s.pressure.Wait = s.pressure.Wait || f.pressure.Wait
		s.pressure.Full = s.pressure.Full || f.pressure.Full
	}
	return s
}

// requestSync has the whole set sync, side by side, if a flush, an errand or a hand-over needs it.
func (p *primary) requestSync() {
	needed := p.parting
	if n := len(p.unsynced); n > 0 {
		needed = max(needed, p.unsynced[n-1].seq)
	}
	for _, e := range p.settling {
		if e.At.Seq > p.barrier && p.out.Due(p.barrierAt+e.Patience) {
			needed = max(needed, e.At.Seq)
		}
	}
	if needed <= p.barrier {
		return
	}
	p.barrier, p.barrierAt = p.head(), p.out.Now
	p.sync()
	for _, f := range p.followers {
		if p.awaited(f) != 0 && f.streaming {
			p.askSync(f)
		}
	}
}

func (p *primary) finished(job Job) {
	switch j := job.(type) {
	case *Write:
		p.written(j)
	case *Edit:
		p.edited(j)
	case *Rebase:
		p.rebased(j)
	case *Obtain:
		j.deliver()
	case *Query:
		p.queried(j)
	case *Sweep:
		p.swept(j)
	case *Repair:
		p.repaired(j)
	}
}
