package host

import (
	"slices"

	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// Work is an errand's. It returns the change that it made, or the zero value. Any
// error of the store is passed on as it is, and one of its own wraps replica.ErrRefused.
type Work func(*replica.Store) (rep.Change, error)

type errand struct {
	*rep.Errand
	done func()
}

// Run has the primary take an errand, and calls done once that has ended.
func (h *Host) Run(e *rep.Errand, work Work, done func()) {
	if work != nil {
		e.Work = work
	}
	h.errands = append(h.errands, errand{e, done})
	if h.copy != nil {
		h.copy.Run(e)
	}
}

func (h *Host) endErrands() {
	if h.Serving() == 0 {
		h.tap = nil
	}
	h.errands = slices.DeleteFunc(h.errands, func(e errand) bool {
		if h.copy == nil && !e.Ended {
			e.Ended, e.Err = true, rep.ErrNotServing
		}
		if e.Ended {
			e.done()
		}
		return e.Ended
	})
}

// Tap shows each change that the primary makes from now on, with its Barrier at
// the time, until the reign ends or Tap is given nil. The change is valid only during the call.
func (h *Host) Tap(tap func(change rep.Change, barrier rep.Seq)) { h.tap = tap }

func (h *Host) tapped(change rep.Change, err error) {
	if h.tap != nil && err == nil && change.Seq != 0 {
		h.tap(change, h.copy.Barrier())
	}
}
