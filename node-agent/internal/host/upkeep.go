package host

import (
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
)

const (
	// idleAfter is how long after its last change a copy is tidied further.
	idleAfter = 2 * time.Second
	// pressurePoll is how often a copy that is short of room looks again.
	pressurePoll = 100 * time.Millisecond
	// idlePoll is how often any copy does: a neighbour may be waiting for its garbage.
	idlePoll = time.Second
)

// tendPins drops what no one needs. On a disk too full even for that, it is tried again.
func (h *Host) tendPins() {
	if h.copy == nil {
		return
	}
	if err := h.copy.store.TendPins(h.config.Pins, h.copy.Serving() != 0); replica.Fatal(err) {
		h.fail(err)
	}
}

// tend passes on how much room the copy has, and keeps its log maintained.
func (h *Host) tend() {
	c := h.copy
	log := c.store.Log()
	pressure := log.Pressure()
	if c.diversion != nil {
		pressure.Delay = max(pressure.Delay, c.tendDiversion())
	}
	c.SetPressure(pressure)
	state := c.store.State()
	h.tell(Report{Replica: state.ID, Full: pressure.Full, Incomplete: state.Incomplete || state.Head.Seq == 0})
	// All copies look at the same instant, so that an idle node is woken once and not for each.
	h.out.Due(h.out.Now.Truncate(idlePoll) + idlePoll)
	if pressure != (blocklog.Pressure{}) {
		h.out.Due(h.out.Now + pressurePoll)
	}
	idle := h.out.Due(c.changedAt + idleAfter)
	if c.inUpkeep || !log.NeedsMaintenance(idle) || !h.out.Due(c.upkeepAt) {
		return
	}
	c.inUpkeep = true
	h.spawn(Upkeep, func() error { return log.Maintain(idle) }, func(err error) {
		c.inUpkeep = false
		if err != nil {
			c.upkeepAt = h.out.Now + pressurePoll
		}
		if h.copy == c && replica.Fatal(err) {
			h.fail(err)
		}
	})
}
