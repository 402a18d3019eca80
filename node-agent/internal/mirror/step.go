package mirror

import (
	"errors"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// standing returns the present one.
func (e *end) standing() (st standing, err error) {
	assignment, _ := e.reign.Assignment()
	gone := e.reign.Inspect(func(h *host.Host) { st, err = standingOf(h.Store().State(), assignment.Config) })
	return st, errors.Join(gone, err)
}

// step is one atomic change of a volume and its standing.
type step struct {
	*replica.Store
	standing
	// mark is where the volume will stand after it.
	mark    rep.Mark
	records []blocklog.Record
	size    int64
	// idle means that there turned out to be nothing to change.
	idle bool
}

// change runs edit as an errand, and stores what it leaves in the step.
func (e *end) change(errand rep.Errand, edit func(*step) error) (standing, error) {
	var result standing
	err := farcopy.Edit(e.reign, errand, func(store *replica.Store) (_ rep.Change, err error) {
		assignment, _ := e.reign.Assignment()
		s := step{Store: store, mark: store.State().Mark()}
		s.mark.Seq++
		if s.standing, err = standingOf(store.State(), assignment.Config); err == nil {
			err = s.keepEarlierData()
		}
		if err == nil {
			err = edit(&s)
		}
		if result = s.standing; err != nil || s.idle {
			return rep.Change{}, err
		}
		return store.Edit(s.records, s.size, s.traits(store.State().Traits))
	})
	if err != nil {
		return standing{}, err
	}
	return result, nil
}
