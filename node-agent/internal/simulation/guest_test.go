package simulation

import (
	"errors"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	block       = blocklog.BlockSize
	initialSize = 1 << 40
	zoneBytes   = 24 * block
)

// zones are the parts of the volume that guests use. They lie far apart in the map.
var zones = []int64{0, 1<<30 - zoneBytes/2, initialSize - zoneBytes}

// guest is one client of a node's attachment. The model checks every answer.
type guest struct {
	p      *process
	client *host.Client
	grant  rep.Grant
	left   bool
	// Reads are counted apart, so that they go on while changes are held.
	reading, changing int
	unflushed         []*change
}

// call is a request's outcome.
type call struct {
	done bool
	err  error
}

func (p *process) attach() *guest { return (&guest{}).connect(p) }

// connect also gives a guest that has outlived its agent to the next.
func (g *guest) connect(p *process) *guest {
	g.p, g.reading, g.changing = p, 0, 0
	p.post(func() { g.client = p.host.Join(g.grant) })
	return g
}

func (g *guest) leave() {
	if !g.left {
		g.left = true
		g.p.post(func() { g.p.host.Leave(g.client) })
	}
}

func (g *guest) submit(op blockio.Op, offset, length int64, fua bool) *call {
	w, result := g.p.w, new(call)
	r := &blockio.Request{Op: op, Offset: offset, Length: length, FUA: fua}
	if op == blockio.Write {
		r.Data = buffer.Get(int(length))
	}
	var c *change
	if op.Changes() {
		c = w.model.begin(g, r)
	}
	// Once a later grant has been served, one revoked before it must get nothing more.
	last, revoked := w.api.revokedAfter[g.grant]
	begun, fenced := w.now, revoked && w.watchdog.servedGrant > last
	count := &g.changing
	if op == blockio.Read || op == blockio.Status {
		count = &g.reading
	}
	r.Done = func(r *blockio.Request, err error) {
		if result.done {
			w.fail("a request was answered twice")
		}
		*count--
		if result.done, result.err = true, err; err == nil {
			if fenced {
				w.fail("second writer: grant %d is served after grant %d", g.grant, w.watchdog.servedGrant)
			}
			w.watchdog.servedGrant = max(w.watchdog.servedGrant, g.grant)
			g.succeeded(r, c, begun)
		}
	}
	*count++
	g.p.post(func() { g.p.host.Submit(g.client, r) })
	return result
}

func (g *guest) succeeded(r *blockio.Request, c *change, begun time.Duration) {
	w := g.p.w
	switch r.Op {
	case blockio.Read:
		w.model.check(g, begun, r.Offset, r.Data.B)
		r.Data.Release()
	case blockio.Status:
		at := r.Offset
		for _, e := range r.Extents {
			if e.Hole {
				w.model.check(g, begun, at, make([]byte, e.Length))
			}
			at += e.Length
		}
		if at == r.Offset || at > r.Offset+r.Length {
			w.fail("status of %d bytes covers %d", r.Length, at-r.Offset)
		}
	case blockio.Flush:
		w.model.flushed(g, begun)
	default:
		if c.done = w.now; r.FUA {
			c.flushed, c.exposed = true, false
		} else {
			g.unflushed = append(g.unflushed, c)
		}
	}
}

func (g *guest) submitAny() *call {
	rng := g.p.w.rng
	unit := pick[int64](rng, sector, block, block, block)
	// Half of the requests crowd a few blocks, so that guests meet.
	zone, room := pick(rng, zones...), int64(zoneBytes)
	if rng.IntN(2) == 0 {
		zone, room = 0, 3*block
	}
	offset := rng.Int64N(room/unit) * unit
	length := min(pick[int64](rng, 1, 1, 1, 2, 3, 11)*unit, zoneBytes-offset)
	switch n := rng.IntN(200); {
	case g.changing >= 16:
	case n < 80:
		return g.submit(blockio.Write, zone+offset, length, n < 6)
	case n < 90:
		return g.submit(blockio.Zero, zone+offset, length, n < 82)
	case n < 91:
		return g.submit(blockio.Zero, offset, zones[1]+length, false)
	case n < 103:
		return g.submit(blockio.Flush, 0, 0, false)
	case n < 110:
		return g.submit(blockio.Status, zone+offset, length, false)
	}
	return g.submit(blockio.Read, zone+offset, length, false)
}

// wait runs the world until a request is answered, and fails unless the answer is want.
func (w *world) wait(c *call, want error) {
	w.t.Helper()
	w.await("an answer", func() bool { return c.done })
	if !errors.Is(c.err, want) {
		w.fail("a request ended with %v, not %v", c.err, want)
	}
	w.run(us)
}

func (g *guest) write(offset, length int64) {
	g.p.w.t.Helper()
	g.p.w.wait(g.submit(blockio.Write, offset, length, false), nil)
}

func (g *guest) flush() {
	g.p.w.t.Helper()
	g.p.w.wait(g.submit(blockio.Flush, 0, 0, false), nil)
}

// readAll has the model check every sector.
func (g *guest) readAll() {
	g.p.w.t.Helper()
	for _, zone := range zones {
		g.p.w.wait(g.submit(blockio.Read, zone, zoneBytes, false), nil)
	}
}
