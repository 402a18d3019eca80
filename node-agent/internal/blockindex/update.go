package blockindex

import (
	"context"
	"slices"
	"sort"
	"time"

	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/diskimage"
	"github.com/godwit-storage/godwit/node-agent/internal/fingerprint"
)

// pace is how the index keeps out of the guests' way.
type pace struct {
	// A volume is indexed once it has had no write for settle, or has waited for patience.
	settle, patience time.Duration
	// Each spell of work is followed by so many times as long a rest, or by busyRest
	// times while the volume is written. A loaded disk or core so slows the index by itself.
	rest, busyRest int
	// rewriteRate is the bytes a second, on average, of a volume's index that are written again.
	rewriteRate int64
	// every is the average time between a volume's updates, after the first few.
	every time.Duration
}

var gentle = pace{settle: 3 * time.Second, patience: 10 * time.Minute, rest: 9, busyRest: 49, rewriteRate: 64 << 10, every: time.Minute}

const (
	spell       = time.Millisecond
	longestRest = time.Second
)

// state is an image to index.
type state struct {
	image    diskimage.Image
	position []byte
	// since compares the image with the one at an earlier position, or returns nil if it cannot.
	since func(position []byte) diskimage.Changes
	// seed, which may be nil, is the whole shelf of an image that sinceSeed compares this one with.
	seed      *shelf
	sinceSeed diskimage.Changes
	// busy reports whether a guest has written since it was last asked. It may be nil.
	busy func() bool
}

// update is one pass over an image.
type update struct {
	state
	ctx     context.Context
	service *Service
	shelf   *shelf
	grid    fingerprint.Grid
	reader  fingerprint.Reader
	rested  time.Time
	// rewritten counts the bytes of the files that were replaced.
	rewritten int64
}

// update brings a shelf to a state, and reads only what has changed. The caller holds the shelf's writer.
func (s *Service) update(ctx context.Context, sh *shelf, to state) (rewritten int64, err error) {
	u := &update{state: to, ctx: ctx, service: s, shelf: sh, grid: fingerprint.GridOf(ctx, to.image), reader: fingerprint.Reader{Image: to.image}}
	sh.serve(to.image)
	data := int64(-1)
	for number := int64(0); number*zoneBytes < to.image.Size() && err == nil; number++ {
		start, end := u.boundary(number), u.boundary(number+1)
		if sh.zone(number) == nil && data < start {
			data, err = to.image.NextData(ctx, start/fingerprint.UnitSize*fingerprint.UnitSize)
		}
		if err == nil && (sh.zone(number) != nil || data < end) {
			err = u.zone(number, start, end)
		}
	}
	return u.rewritten, err
}

// boundary returns where a zone's first unit begins.
func (u *update) boundary(number int64) int64 {
	if number == 0 {
		return 0
	}
	return min(u.grid.End(number*zoneBytes-1), u.image.Size())
}

func (u *update) zone(number, start, end int64) error {
	now := header{u.position, shapeOf(u.grid, end)}
	base := u.shelf
	if base.zone(number) == nil {
		base = u.seed
	}
	old := base.zone(number)
	var changes diskimage.Changes
	if old != nil && old.shape == now.shape {
		if changes = u.sinceSeed; base == u.shelf {
			changes = u.since(old.position)
		}
	}
	if changes != nil {
		from, _, err := u.nextChange(changes, start, end)
		if err != nil || from == end && (base == u.shelf || u.shelf.link(number, base, old)) {
			return err
		}
	}
	if !hasRoom(u.shelf.pool) {
		return errNoRoom
	}
	select {
	case u.service.turn <- struct{}{}:
		defer func() { <-u.service.turn }()
	case <-u.ctx.Done():
		return context.Cause(u.ctx)
	}
	u.rested = time.Now()
	var kept []fingerprint.Entry
	if changes != nil {
		var ok bool
		if kept, ok = base.entries(number, old); !ok {
			kept, changes = nil, nil
		}
	}
	entries, err := u.rescan(kept, changes, start, end)
	if err == nil {
		u.rewritten += old.bytes()
		err = u.shelf.store(number, now, entries)
	}
	if err != nil {
		return err
	}
	return u.rest()
}

// nextChange returns the next whole units in [at, end) that may have changed. With no changes, all may have.
func (u *update) nextChange(changes diskimage.Changes, at, end int64) (from, to int64, err error) {
	if changes == nil || at == end {
		return at, end, nil
	}
	from, to, err = changes.NextChange(u.ctx, at/fingerprint.UnitSize*fingerprint.UnitSize)
	if err != nil || from >= end {
		return end, end, err
	}
	return max(at, u.grid.Start(from)), min(end, u.grid.End(to-1)), nil
}

// rescan replaces the entries of the units that have changed.
func (u *update) rescan(kept []fingerprint.Entry, changes diskimage.Changes, start, end int64) ([]fingerprint.Entry, error) {
	var fresh []fingerprint.Entry
	var changed [][2]int64
	var units []fingerprint.Unit
	for at := start; at < end; {
		from, to, err := u.nextChange(changes, at, end)
		changed = append(changed, [2]int64{from, to})
		for at = from; at < to && err == nil; {
			if units, at, err = u.reader.Step(u.ctx, units[:0], u.grid, at, to); err == nil {
				err = u.rest()
			}
			for _, unit := range units {
				if unit.Length == fingerprint.UnitSize {
					fresh = append(fresh, fingerprint.Entry{Print: unit.Print, Offset: unit.Offset})
				}
			}
		}
		if err != nil {
			return nil, err
		}
	}
	kept = slices.DeleteFunc(kept, func(e fingerprint.Entry) bool {
		i := sort.Search(len(changed), func(i int) bool { return changed[i][1] > e.Offset })
		return i < len(changed) && changed[i][0] <= e.Offset
	})
	return append(fresh, kept...), nil
}

func (u *update) rest() error {
	if worked := time.Since(u.rested); worked >= spell {
		times := u.service.pace.rest
		if u.busy != nil && u.busy() {
			times = u.service.pace.busyRest
		}
		ctxtime.Sleep(u.ctx, min(worked*time.Duration(times), longestRest))
		u.rested = time.Now()
	}
	return context.Cause(u.ctx)
}
