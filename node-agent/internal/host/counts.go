package host

import rep "github.com/godwit-storage/godwit/node-agent/internal/replication"

// Counts says what has happened to the node's copy since the Host was made.
type Counts struct {
	// Failovers and HandOvers count the times that it went from following to
	// leading, without and with the last primary's resignation.
	Failovers, HandOvers int64
	RepairedBlocks       int64
	// CatchUpBytes is the data that it has stored in order to catch up.
	CatchUpBytes int64
}

// tally keeps the Counts. Nothing is decided by it.
type tally struct {
	counts   Counts
	followed bool
	resigned rep.Epoch
}

// Counts returns the present figures.
func (h *Host) Counts() Counts { return h.tally.counts }

func (t *tally) received(m rep.Message) {
	if resign, ok := m.(*rep.Resign); ok {
		t.resigned = resign.Epoch
	}
}

func (t *tally) succeeded(job rep.Job) {
	switch j := job.(type) {
	case *rep.Follow:
		t.followed = true
	case *rep.Lead:
		if t.followed && t.resigned+1 == j.Epoch {
			t.counts.HandOvers++
		} else if t.followed {
			t.counts.Failovers++
		}
		t.followed = false
	case *rep.Repair:
		t.counts.RepairedBlocks++
	case *rep.Fill:
		t.counts.CatchUpBytes += int64(dataBytes(j.Part))
	}
}

func dataBytes(p rep.Part) (bytes int) {
	for _, r := range p.Records {
		bytes += len(r.Data)
	}
	return bytes
}
