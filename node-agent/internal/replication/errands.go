package replication

import (
	"errors"
	"slices"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
)

// Errors that end an errand.
var (
	// ErrNotServing leaves it open whether an errand that had begun has had its effect.
	ErrNotServing = errors.New("this node is not the volume's serving primary")
	ErrCutSpoiled = errors.New("the cut did not hold: a write passed it, or a copy missed it")
)

// Errand is a step that the agent itself takes on the primary, between its
// clients' changes: a pin, a fill from the source, a mirror's data.
type Errand struct {
	// Epoch is the only reign in which it may run.
	Epoch Epoch
	// Work comes back in an Edit job. If it is nil, there is none.
	Work any
	// DataBytes is about how much it stores. With any, it yields to a pool's pressure.
	DataBytes int64
	// Overdraw lets it store into a pool that is full, as it frees as much.
	Overdraw bool
	// Durable makes it end only once the whole set has synced its outcome.
	Durable bool
	// Patience is how long after the last sync it waits for a client's flush to do that.
	Patience Time
	// Hold keeps the clients' changes waiting after a pin, for at most holdLimit,
	// until an errand names that pin as Release.
	Hold    bool
	Release blocklog.PinID

	Ended bool
	Err   error
	// At is the head just after the work.
	At Mark
	// Holders answers a durable Release with the nodes that have the pin.
	Holders []Node

	cut     *cut
	takenAt Time
}

// cut is a pin that waits for its Release. Volumes are cut at one instant if all
// are pinned before any is released, and none takes a change meanwhile: a write
// that one lacks then completed after all were pinned, so no other has its effects.
type cut struct {
	pin blocklog.PinID
	// streams got the pin. A follower that is catching up cannot keep one.
	streams          []Stream
	holding, spoiled bool
	since            Time
}

// Serving returns the epoch in which this copy serves as primary, or zero.
func (r *Replica) Serving() Epoch {
	if p := r.primary; p != nil && p.serving && !p.rebasing() {
		return p.epoch
	}
	return 0
}

// LeaseEnds returns the time before which no successor of this primary can serve.
func (r *Replica) LeaseEnds() Time {
	if r.Serving() == 0 {
		return 0
	}
	return r.primary.survey().leaseEnds
}

// Barrier returns the last change that the set has been asked to sync. It moves
// before any flush is answered.
func (r *Replica) Barrier() Seq {
	if r.primary == nil {
		return 0
	}
	return r.primary.barrier
}

// Run takes an errand. The caller watches for it to have Ended.
func (r *Replica) Run(e *Errand) {
	if e.Epoch == 0 || r.Serving() != e.Epoch {
		e.end(ErrNotServing)
		return
	}
	p := r.primary
	if e.Release != 0 {
		i := slices.IndexFunc(p.cuts, func(c *cut) bool { return c.pin == e.Release })
		if i >= 0 {
			e.cut = p.cuts[i]
			p.cuts = slices.Delete(p.cuts, i, i+1)
		}
		if i < 0 || e.cut.spoiled {
			e.end(ErrCutSpoiled)
			return
		}
	}
	p.errands = append(p.errands, e)
}

func (e *Errand) end(err error) { e.Ended, e.Err = true, err }

func (p *primary) abandonErrands() {
	for _, e := range slices.Concat(p.errands, p.settling) {
		e.end(ErrNotServing)
	}
	p.errands, p.settling = nil, nil
}

// holding reports whether a cut keeps the clients' changes waiting.
func (p *primary) holding() (held bool) {
	p.cuts = slices.DeleteFunc(p.cuts, func(c *cut) bool { return p.out.Due(c.since + cutLimit) })
	for _, c := range p.cuts {
		held = held || c.holding && !p.out.Due(c.since+holdLimit)
	}
	return held
}

// spoilCuts is called for a client's change, which only a hold that ran out lets by.
func (p *primary) spoilCuts() {
	for _, c := range p.cuts {
		c.spoiled = c.spoiled || c.holding
	}
}

// startErrand starts the first errand that can run, and reports whether there was one.
func (p *primary) startErrand(pressure blocklog.Pressure) bool {
	for i, e := range p.errands {
		if e.DataBytes > 0 && !pressure.Full && (pressure.Wait || !p.out.Due(p.writeAt)) {
			continue
		}
		p.errands = slices.Delete(p.errands, i, i+1)
		p.out.Wake = p.out.Now
		if e.DataBytes > 0 && pressure.Full && !e.Overdraw {
			e.end(blockio.ErrNoSpace)
			return true
		}
		if e.DataBytes > 0 {
			p.writeAt = max(p.writeAt, p.out.Now-paceSlack) + pause(pressure, e.DataBytes)
		}
		if job := (&Edit{Errand: e}); e.Work == nil {
			p.edited(job)
		} else {
			p.out.start(job)
		}
		return true
	}
	return false
}

func (p *primary) edited(j *Edit) {
	e := j.Errand
	if bad, ok := errors.AsType[*blocklog.CorruptError](j.Err); ok {
		p.startRepair(*bad) // for the next try
	}
	if j.Err != nil {
		e.end(j.Err)
		return
	}
	if j.Change.Seq != 0 {
		p.stored++
		p.broadcast(j.Change)
	}
	if p.access() == Moving {
		p.movedAt = p.head()
	}
	if j.Change.Pin != 0 {
		c := &cut{pin: j.Change.Pin, holding: e.Hold, since: p.out.Now}
		for _, f := range p.followers {
			if f.caughtUp {
				c.streams = append(c.streams, f.stream)
			}
		}
		p.cuts = append(p.cuts, c)
	}
	if e.At, e.takenAt = p.state.Mark(), p.out.Now; e.Durable {
		p.settling = append(p.settling, e)
	} else {
		e.end(nil)
	}
}

// settleErrands ends the errands that the whole set has synced. A Release also
// needs the lease, as a read does: the set may have synced the pin long ago, and a
// successor have taken writes since.
func (p *primary) settleErrands(leaseEnds Time) {
	p.settling = slices.DeleteFunc(p.settling, func(e *Errand) bool {
		if e.At.Seq > p.durable {
			return false
		}
		if e.cut != nil && e.takenAt >= leaseEnds {
			p.out.Due(p.out.Now + leasePoll)
			return false
		}
		if e.end(nil); e.cut == nil {
			return true
		}
		for _, m := range p.config.Membership.InSync {
			f := p.follower(m.Node)
			if m.Node != p.node && (f == nil || !slices.Contains(e.cut.streams, f.stream) || f.synced < e.At.Seq) {
				e.end(ErrCutSpoiled)
			}
			e.Holders = append(e.Holders, m.Node)
		}
		return true
	})
}
