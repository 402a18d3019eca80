package blocklog

import (
	"errors"
	"fmt"
	"slices"
)

// walkNodes bounds the low nodes that one query visits, and so how long it
// keeps Append waiting.
const walkNodes = 1024

// visitor receives the runs of a view in ascending order.
type visitor interface {
	// reset forgets everything, as the walk starts again.
	reset()
	// visit is given blocks that are all in the state e, and stops the walk
	// before them by returning false. Data comes one block at a time.
	visit(b, count Block, e entry) bool
}

// query says what to walk.
type query struct {
	ranges []Extent
	// With onlyChanged, runs whose stamp is at most since are left out.
	onlyChanged bool
	since       Seq
	nodes       int
}

// walk shows the visitor one instant of the view, and returns the block at
// which it stopped, or Blocks.
func (v View) walk(q query, to visitor) (Block, error) {
	l := v.log
	l.mu.RLock()
	defer l.mu.RUnlock()
	next, err := v.walkLocked(q, to, loadNothing)
	if errors.Is(err, errNotCached) {
		// A rehearsal fills the cache without holding up Append. What it sees
		// is no single instant, so its results and errors mean nothing.
		_, _ = v.walkLocked(q, to, loadUnlocked)
		next, err = v.walkLocked(q, to, loadLocked)
	}
	return next, l.explain(err)
}

// walkCached is walk if that needs nothing of the disk, and otherwise returns errNotCached.
func (v View) walkCached(q query, to visitor) (Block, error) {
	v.log.mu.RLock()
	defer v.log.mu.RUnlock()
	return v.walkLocked(q, to, loadNothing)
}

func (v View) walkLocked(q query, to visitor, mode loadMode) (Block, error) {
	if err := v.log.state(); err != nil {
		return 0, err
	}
	m := &v.log.blocks
	layers := m.layers
	if v.layer != nil {
		if !v.layer.pinned {
			return 0, fmt.Errorf("pin %d: %w", v.layer.pin, ErrNotExist)
		}
		layers = layers[:slices.Index(layers, v.layer)+1]
	}
	roots := make([]entry, 0, 4)
	for _, y := range slices.Backward(layers) {
		if roots = stack(roots, &y.root); opaque(roots) {
			break
		}
	}
	to.reset()
	w := walker{m: m, query: q, mode: mode, visitor: to, stoppedAt: Blocks}
	for _, r := range q.ranges {
		w.from, w.to = r.Block, r.Block+r.Count
		if r.Count > 0 && !w.descend(roots, rootLevel, 0) {
			break
		}
	}
	return w.stoppedAt, w.err
}

// stack adds the next lower layer's entry to those that cover the same blocks.
func stack(entries []entry, e *entry) []entry {
	if e.kind == absent {
		return entries
	}
	return append(entries, *e)
}

// opaque reports whether the entries leave nothing to lower layers.
func opaque(entries []entry) bool { return len(entries) > 0 && entries[len(entries)-1].kind != branch }

// walker goes down the trees of several layers in step.
type walker struct {
	query
	m        *blockMap
	mode     loadMode
	visitor  visitor
	from, to Block

	stoppedAt Block
	err       error
}

// descend visits the blocks that the entries cover, from base on. The entries
// are branches, highest layer first, and at the end perhaps one that is not.
func (w *walker) descend(entries []entry, level int, base Block) bool {
	if w.onlyChanged && !slices.ContainsFunc(entries, func(e entry) bool { return e.stamp > w.since }) {
		return true
	}
	from, to := max(base, w.from), min(base+width(level), w.to)
	floor := entry{kind: Zero}
	if opaque(entries) {
		floor, entries = entries[len(entries)-1], entries[:len(entries)-1]
	}
	if len(entries) == 0 {
		return w.visitor.visit(from, to-from, floor) || w.stop(from, nil)
	}
	if level <= 2 {
		if w.nodes--; w.nodes < 0 {
			return w.stop(from, nil)
		}
	}

	nodes := make([]*node, 0, 4)
	for _, e := range entries {
		n, err := w.m.load(e, level, w.mode)
		if err != nil {
			return w.stop(from, err)
		}
		nodes = append(nodes, n)
	}
	below := make([]entry, 0, 4)
	step := width(level - 1)
	for b := from &^ (step - 1); b < to; b += step {
		if w.onlyChanged && floor.stamp <= w.since && !anyAbove(nodes, slot(b, level-1), w.since) {
			continue // as the call below would find, at ten times the cost
		}
		below = below[:0]
		for i := 0; i < len(nodes) && !opaque(below); i++ {
			below = stack(below, &nodes[i].entries[slot(b, level-1)])
		}
		if !opaque(below) {
			below = append(below, floor)
		}
		if !w.descend(below, level-1, b) {
			return false
		}
	}
	return true
}

func anyAbove(nodes []*node, slot int, stamp Seq) bool {
	for _, n := range nodes {
		if n.entries[slot].stamp > stamp {
			return true
		}
	}
	return false
}

func (w *walker) stop(at Block, err error) bool {
	w.stoppedAt, w.err = at, err
	return false
}
