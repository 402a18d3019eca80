package simulation

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const sector = blockio.SectorSize

// change is a write or a discard as its guest sees it.
type change struct {
	version uint64 // zero for a discard
	guest   *guest
	begun   time.Duration
	// done is when its guest was told, and seen when a read first returned it.
	done, seen time.Duration
	flushed    bool
	// exposed means that a copy that may have lost it has become primary. Only
	// its own guest can then count on it, until that guest flushes.
	exposed bool
	// restored is when that flush ended. Another guest's read that began earlier may miss it.
	restored time.Duration
}

func (c *change) String() string {
	return fmt.Sprintf("version %d by %s (begun %v, done %v, seen %v, flushed %t, exposed %t)",
		c.version, c.guest.p.node, c.begun, c.done, c.seen, c.flushed, c.exposed)
}

// model knows what each sector may hold: a read must not return a change that
// had taken effect before another began, if that had taken effect before the read began.
type model struct {
	w       *world
	changes []*change
	sectors map[int64][]*change
	// shared means that changes came from two guests, or two runs of an agent.
	shared, exposed bool
	writer          *process
}

func newModel(w *world) *model { return &model{w: w, sectors: map[int64][]*change{}} }

func fillSector(p []byte, address int64, version uint64) {
	clear(p)
	if version != 0 {
		binary.LittleEndian.PutUint64(p, version)
		binary.LittleEndian.PutUint64(p[8:], uint64(address)^version<<40)
		for n := 16; n < len(p); n *= 2 {
			copy(p[n:], p[:n])
		}
	}
}

func (m *model) begin(g *guest, r *blockio.Request) *change {
	c := &change{guest: g, begun: m.w.now, done: rep.Never, seen: rep.Never}
	m.shared = m.shared || len(m.changes) > 0 && (m.changes[0].guest != g || m.writer != g.p)
	m.changes, m.writer = append(m.changes, c), g.p
	if r.Op == blockio.Write {
		c.version = uint64(len(m.changes))
	}
	for _, zone := range zones {
		for at := max(r.Offset, zone); at < min(r.Offset+r.Length, zone+zoneBytes); at += sector {
			m.sectors[at] = append(m.sectors[at], c)
			if c.version != 0 {
				fillSector(r.Data.B[at-r.Offset:][:sector], at, c.version)
			}
		}
	}
	return c
}

func (m *model) flushed(g *guest, begun time.Duration) {
	for _, c := range g.unflushed {
		if c.done < begun {
			if c.exposed {
				c.restored = m.w.now
			}
			c.flushed, c.exposed = true, false
		}
	}
	g.unflushed = slices.DeleteFunc(g.unflushed, func(c *change) bool { return c.flushed })
}

// expose notes that changes begun before a time may be lost unless flushed.
func (m *model) expose(before time.Duration) {
	for _, c := range m.changes {
		if c.begun <= before && !c.flushed {
			c.exposed, c.seen, m.exposed = true, rep.Never, true
		}
	}
}

// newest returns the last begun of the changes that a guest can count on at a time.
func newest(changes []*change, g *guest, at time.Duration) *change {
	for _, c := range slices.Backward(changes) {
		if min(c.done, c.seen) < at && (!c.exposed && c.restored < at || c.guest == g) {
			return c
		}
	}
	return nil
}

func TestAReplayedWriteBindsOnlyTheReadsThatBeginAfterItsFlush(t *testing.T) {
	w, writer, reader := &world{now: 5 * time.Second}, &guest{}, &guest{}
	m, c := newModel(w), &change{guest: writer, done: time.Second, seen: rep.Never}
	m.changes, writer.unflushed = []*change{c}, []*change{c}
	m.expose(2 * time.Second)
	m.flushed(writer, 4*time.Second)
	early, late := 3*time.Second, 6*time.Second
	if newest(m.changes, reader, early) != nil || newest(m.changes, reader, late) == nil || newest(m.changes, writer, early) == nil {
		t.Fatal("the write binds the wrong reads")
	}
}

func (m *model) check(g *guest, begun time.Duration, offset int64, data []byte) {
	var want [sector]byte
	for at := offset; len(data) > 0; at, data = at+sector, data[sector:] {
		version := binary.LittleEndian.Uint64(data)
		if fillSector(want[:], at, version); !bytes.Equal(want[:], data[:sector]) {
			m.w.fail("corrupt read: %s got bytes at %d that no one wrote there", g.p.node, at)
		}
		m.checkSector(g, begun, at, version)
	}
}

func (m *model) checkSector(g *guest, begun time.Duration, at int64, version uint64) {
	changes := m.sectors[at]
	floor := newest(changes, g, begun)
	if floor == nil && version == 0 {
		return
	}
	for _, c := range slices.Backward(changes) {
		if c.version == version && (floor == nil || min(c.done, c.seen) >= floor.begun) {
			if version != 0 && !c.exposed {
				c.seen = min(c.seen, m.w.now)
			}
			return
		}
	}
	kind := "stale read"
	if floor != nil && floor.flushed {
		kind = "lost flushed write"
	}
	got := "zeros"
	if version != 0 {
		got = m.changes[version-1].String()
	}
	m.w.fail("%s: %s began to read %d at %v and got %s, but could count on %v", kind, g.p.node, at, begun, got, floor)
}
