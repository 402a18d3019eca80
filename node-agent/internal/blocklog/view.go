package blocklog

import (
	"fmt"
)

// View reads the blocks of a log, either as they are now or as they were at a
// pin. Each call sees whole batches only. It is safe for concurrent use.
type View struct {
	log   *Log
	layer *layer // Nil for the head.
}

// Head returns the view that follows every Append.
func (l *Log) Head() View { return View{log: l} }

// At returns the view at a pin, or ErrNotExist. The view's methods return that
// too once the pin is dropped.
func (l *Log) At(pin PinID) (View, error) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if err := l.state(); err != nil {
		return View{}, err
	}
	i := l.blocks.pinIndex(pin)
	if i < 0 {
		return View{}, fmt.Errorf("pin %d: %w", pin, ErrNotExist)
	}
	return View{log: l, layer: l.blocks.layers[i]}, nil
}

// Pins returns the pins, oldest first.
func (l *Log) Pins() []PinID {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.blocks.pins()
}

// Newest returns a stamp that no block of the head or of a pin exceeds.
func (l *Log) Newest() (stamp Seq) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	for _, y := range l.blocks.layers {
		stamp = max(stamp, y.root.stamp)
	}
	return stamp
}

func checkRange(from, count Block) error {
	if from > Blocks || count > Blocks-from {
		return fmt.Errorf("%d blocks from %d are outside the address space: %w", count, from, ErrInvalid)
	}
	return nil
}

// Extents returns the allocation map of [from, to), with neighbours of one kind
// merged, and the highest stamp in it. The extents start at from and have no
// gaps, but may end early: there are at most limit, and the work is bounded.
func (v View) Extents(from, to Block, limit int) (extents []Extent, newest Seq, err error) {
	list, _, err := v.list(query{}, from, to, limit)
	return list.extents, list.newest, err
}

// Changed returns, in ascending order, the blocks of [from, next) whose stamp
// is above since, discards included. It stops early, with from < next < to, at
// limit extents or after a bounded amount of work. Unchanged parts cost nothing.
func (v View) Changed(from, to Block, since Seq, limit int) (extents []Extent, next Block, err error) {
	list, next, err := v.list(query{onlyChanged: true, since: since}, from, to, limit)
	return list.extents, next, err
}

func (v View) list(q query, from, to Block, limit int) (extentList, Block, error) {
	if err := checkRange(from, to-from); err != nil {
		return extentList{}, from, err
	}
	q.ranges, q.nodes = []Extent{{Block: from, Count: to - from}}, walkNodes
	list := extentList{limit: max(limit, 1)}
	next, err := v.walk(q, &list)
	if err != nil {
		return extentList{}, from, err
	}
	return list, min(next, to), nil
}

type extentList struct {
	limit   int
	extents []Extent
	newest  Seq
}

func (x *extentList) reset() { x.extents, x.newest = x.extents[:0], 0 }

func (x *extentList) visit(b, count Block, e entry) bool {
	switch n := len(x.extents); {
	case n > 0 && x.extents[n-1].Kind == e.kind && x.extents[n-1].Block+x.extents[n-1].Count == b:
		x.extents[n-1].Count += count
	case n < x.limit:
		x.extents = append(x.extents, Extent{Block: b, Count: count, Kind: e.kind})
	default:
		return false
	}
	x.newest = max(x.newest, e.stamp)
	return true
}
