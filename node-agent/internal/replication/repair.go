package replication

import (
	"slices"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
)

// repair asks the followers, one at a time, for a block that is bad here. They
// lend only the version with its stamp, and the log checks the checksum, so any copy may be asked.
// One that obtain starts asks no follower, and only says when the source has answered.
type repair struct {
	bad blocklog.CorruptError
	// asked lists the streams tried. The last is still to answer if waiting is set.
	asked         []Stream
	waiting       bool
	ended, mended bool
}

func (p *primary) startRepair(bad blocklog.CorruptError) *repair {
	for _, r := range p.repairs {
		if r.bad == bad && !r.ended {
			return r
		}
	}
	r := &repair{bad: bad}
	p.repairs = append(p.repairs, r)
	return r
}

func (r *repair) awaits(f *follower) bool { return r.waiting && r.asked[len(r.asked)-1] == f.stream }

func (p *primary) tendRepairs() {
	p.repairs = slices.DeleteFunc(p.repairs, func(r *repair) bool {
		if !r.ended && !slices.ContainsFunc(p.followers, r.awaits) {
			p.askNext(r)
		}
		if r.ended {
			p.out.Wake = p.out.Now // something waits for it
		}
		return r.ended
	})
}

// askNext gives up once every follower has been asked and no member is away.
func (p *primary) askNext(r *repair) {
	r.waiting = false
	away := false
	for _, f := range p.followers {
		if f.streaming && !slices.Contains(r.asked, f.stream) {
			r.asked, r.waiting = append(r.asked, f.stream), true
			p.out.send(f.node, &WantBlock{f.stream, r.bad.Block, r.bad.Stamp})
			return
		}
		away = away || !f.streaming && p.member(f.node) != 0
	}
	r.ended = !away
}

func (p *primary) borrowed(f *follower, m *HaveBlock) {
	for _, r := range p.repairs {
		if r.bad.Block == m.Block && r.awaits(f) {
			r.waiting = false
			p.out.start(&Repair{Bad: r.bad, Data: m.Data, repair: r})
			return
		}
	}
}

func (p *primary) repaired(j *Repair) {
	if j.Err == nil {
		j.repair.ended, j.repair.mended = true, true
	}
}
