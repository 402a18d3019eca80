package throttle

import "time"

// burst is how far a client may run ahead of its rate. It also makes up for a timer that is late.
const burst = 100 * time.Millisecond

// meter keeps use to one rate. A request goes once those before it are paid for, and
// is paid for afterwards, so one that is larger than the burst does not wait for ever.
type meter struct {
	// rate is in units per second, or zero for no limit.
	rate int64
	// paidAt is when the rate will have covered all that was charged.
	paidAt time.Time
}

func (m *meter) delay(units int64, now time.Time) time.Duration {
	if units == 0 || !m.paidAt.After(now) {
		return 0
	}
	return max(m.paidAt.Sub(now)-burst, 0)
}

func (m *meter) charge(units int64, now time.Time) {
	if m.rate == 0 {
		return
	}
	if m.paidAt.Before(now) {
		m.paidAt = now
	}
	m.paidAt = m.paidAt.Add(time.Duration(units) * time.Second / time.Duration(m.rate))
}
