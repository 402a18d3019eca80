package simulation

import (
	"slices"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
	"github.com/godwit-storage/godwit/node-agent/internal/wire"
)

const (
	heartbeat = 200 * ms
	silence   = 1500 * ms
)

// end is one side of a link. Like TCP it delays but never drops or reorders, and
// each side closes by itself.
type end struct {
	p      *process
	far    *end
	closed bool
	// incoming is on its way to this end.
	incoming []appointment
	pumping  bool
	heardAt  time.Duration
	renewed  rep.Time
}

func (w *world) reaches(from, to *process) bool { return !w.blocked[from.index][to.index] }

// connect links every two running agents that can reach each other, if either
// has no link to the other.
func (w *world) connect() {
	for i, ma := range w.machines {
		for _, mb := range w.machines[:i] {
			a, b := ma.process, mb.process
			if a == nil || b == nil || !w.reaches(a, b) || !w.reaches(b, a) || w.now < max(a.frozenUntil, b.frozenUntil) {
				continue
			}
			if a.endTo(b.node) != nil && b.endTo(a.node) != nil {
				continue
			}
			x, y := &end{p: a}, &end{p: b}
			x.far, y.far = y, x
			x.open()
			y.open()
		}
	}
}

func (p *process) endTo(node rep.Node) *end {
	for _, e := range p.ends {
		if e.far.p.node == node {
			return e
		}
	}
	return nil
}

func (e *end) open() {
	p := e.p
	if old := p.endTo(e.far.p.node); old != nil {
		old.close(true)
	}
	p.ends, e.heardAt = append(p.ends, e), p.w.now
	p.post(func() {
		p.links = append(p.links, e)
		p.host.LinkUp(e.far.p.node)
	})
	e.beat()
}

func (e *end) close(reset bool) {
	if e.closed {
		return
	}
	if reset {
		e.send(func() { e.far.close(false) })
	}
	p, same := e.p, func(other *end) bool { return other == e }
	e.closed, p.ends = true, slices.DeleteFunc(p.ends, same)
	p.post(func() {
		p.links = slices.DeleteFunc(p.links, same)
		p.host.LinkDown(e.far.p.node)
	})
}

func (e *end) beat() {
	if e.closed {
		return
	}
	// Unanswered pings count, not silence alone, so a one-way cut ends the link too.
	if e.p.w.now-e.heardAt > silence {
		e.close(true)
		return
	}
	sent := e.p.Now()
	e.send(func() { e.far.send(func() { e.renewed, e.heardAt = sent, e.p.w.now }) })
	e.p.later(heartbeat, e.beat)
}

func (e *end) send(arrive func()) {
	if e.closed {
		return
	}
	far := e.far
	if far.incoming = append(far.incoming, appointment{at: e.p.w.now + e.p.w.lag, run: arrive}); !far.pumping {
		far.pumping = true
		far.p.later(e.p.w.delay(), far.pump)
	}
}

func (e *end) pump() {
	w := e.p.w
	if w.reaches(e.far.p, e.p) {
		for n := 1 + w.rng.IntN(2*len(e.incoming)); n > 0 && len(e.incoming) > 0 && e.incoming[0].at <= w.now && !e.closed; n-- {
			arrive := e.incoming[0].run
			e.incoming = e.incoming[1:]
			arrive()
		}
	}
	switch {
	case e.closed || len(e.incoming) == 0:
		e.pumping = false
	case w.reaches(e.far.p, e.p):
		e.p.later(max(w.delay(), e.incoming[0].at-w.now), e.pump)
	default:
		e.p.later(50*ms, e.pump)
	}
}

func (p *process) Send(to rep.Node, m rep.Message) {
	p.w.watchdog.sent(p, m)
	i := slices.IndexFunc(p.links, func(e *end) bool { return e.far.p.node == to })
	if i < 0 {
		return
	}
	encoded := wire.Encode(nil, wire.Volume{}, m)
	frame := buffer.Get(len(encoded))
	copy(frame.B, encoded)
	far := p.links[i].far.p
	p.links[i].send(func() {
		_, message, err := wire.Decode(frame)
		if err != nil {
			p.w.fail("%s sent what %s cannot read: %v", p.node, to, err)
		}
		far.post(func() {
			far.host.Receive(p.node, message)
			frame.Release()
		})
	})
}

// isolate cuts or mends both directions between a machine and all others.
func (w *world) isolate(m *machine, cut bool) {
	w.tell("%s isolated: %t", m.node, cut)
	for i := range w.machines {
		w.blocked[m.index][i], w.blocked[i][m.index] = cut, cut
	}
}
