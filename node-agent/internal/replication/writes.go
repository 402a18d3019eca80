package replication

import (
	"errors"
	"slices"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
)

// paceSlack lets small pauses add up instead of each costing a timer.
const paceSlack = 2 * time.Millisecond

// tendWrites starts at most one change.
func (p *primary) tendWrites(pressure blocklog.Pressure) {
	switch {
	case p.backlogged():
	case p.errandsFirst && p.startErrand(pressure):
		p.errandsFirst = false
	case !p.holding() && p.access() != Fenced && p.startWrite(pressure):
		p.errandsFirst = true
	case p.startErrand(pressure):
	case p.config.Size > p.state.Size && p.out.Due(p.writeAt):
		p.write = Write{Size: p.config.Size}
		p.out.start(&p.write)
	}
}

// startWrite serves the clients in turn, and reports whether one had a change ready.
func (p *primary) startWrite(pressure blocklog.Pressure) bool {
	for range p.clients {
		p.turn = (p.turn + 1) % len(p.clients)
		c := p.clients[p.turn]
		p.screen(c, pressure)
		if n, bytes := p.ready(c, pressure); n > 0 {
			p.displaceUpstream(c)
			p.writeAt = max(p.writeAt, p.out.Now-paceSlack) + pause(pressure, bytes)
			p.write = Write{Requests: c.changes[:n], Size: p.config.Size, Fetched: c.fetched, client: c}
			p.out.start(&p.write)
			return true
		}
	}
	return false
}

// screen settles the first changes of a client that are not to be applied.
func (p *primary) screen(c *client, pressure blocklog.Pressure) {
	if len(c.changes) == 0 {
		return
	}
	if c.repair != nil {
		if !c.repair.ended {
			return
		}
		if !c.repair.mended {
			p.refuse(c, Unreadable)
		}
		c.repair = nil
	}
	applied := p.state.Applied(c.handle.Attachment)
	for len(c.changes) > 0 {
		if c.changes[0].ID <= applied {
			p.accept(c, 1) // a duplicate: the log holds it, at or before the head
		} else if p.barred(c) {
			p.refuse(c, Protected)
		} else if outcome := p.objection(&c.changes[0], pressure); outcome != Done {
			p.refuse(c, outcome)
		} else {
			return
		}
	}
}

// objection says why a change may not be applied. A replay is let into a full
// pool's reserve, because its client has been told that it is done.
func (p *primary) objection(r *Request, pressure blocklog.Pressure) Outcome {
	switch {
	case p.access() != Writable:
		return Protected
	case r.Completed != 0 && p.state.othersWroteAfter(r.Attachment, r.Completed):
		return Overtaken
	case r.Completed == 0 && r.Op == blockio.Write && pressure.Full:
		return NoSpace
	}
	return Done
}

// ready returns how many of a client's changes can go into one batch now.
func (p *primary) ready(c *client, pressure blocklog.Pressure) (n int, bytes int64) {
	if c.refused != 0 || c.repair != nil {
		return 0, 0
	}
	for ; n < len(c.changes) && bytes+int64(n)*requestCost < p.limits.Batch; n++ {
		r := &c.changes[n]
		if p.objection(r, pressure) != Done {
			break
		}
		if r.Completed != 0 && !p.out.Due(p.writeAt) {
			break
		}
		if r.Op == blockio.Write {
			if pressure.Wait || !p.out.Due(p.writeAt) {
				break
			}
			bytes += r.Length
		}
	}
	return n, bytes
}

func (p *primary) written(j *Write) {
	c := j.client
	bad, missing := obstacles(j.Err)
	switch {
	case j.Err == nil:
		p.stored++
		p.broadcast(j.Change)
		if c != nil {
			p.spoilCuts()
			p.accept(c, j.Applied)
		}
	case c == nil, c.changes[0].Completed != 0 && errors.Is(j.Err, blocklog.ErrNoSpace):
		// Growth and replays cannot be refused, so they wait for room.
		p.writeAt = p.out.Now + backOff
	case bad != nil:
		c.repair = p.startRepair(*bad)
	case missing != nil:
		c.repair = p.obtain(missing, &c.fetched)
	case errors.Is(j.Err, blocklog.ErrNoSpace):
		p.refuse(c, NoSpace)
	default:
		p.refuse(c, Unreadable)
	}
}

// accept moves a client's first n changes on to wait for the set.
func (p *primary) accept(c *client, n int) {
	for i := range n {
		r := &c.changes[i]
		if r.FUA {
			p.unsynced = append(p.unsynced, waiter{c, r.ID, r.ID, p.head()})
		} else {
			p.unheld = append(p.unheld, waiter{c, r.ID, 0, p.head()})
		}
		p.out.release(r.Data)
	}
	c.changes, c.fetched = slices.Delete(c.changes, 0, n), nil
	p.out.Wake = p.out.Now // the set may be there already
}

func (p *primary) refuse(c *client, outcome Outcome) {
	r := &c.changes[0]
	c.refused = r.ID
	p.reply(c, Reply{ID: r.ID, Outcome: outcome})
	p.out.release(r.Data)
	c.changes, c.fetched = slices.Delete(c.changes, 0, 1), nil
}
