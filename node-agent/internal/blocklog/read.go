package blocklog

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
)

// readPlan is what the map says about the blocks of one Read.
type readPlan struct {
	files     *fileSet
	ranges    [1]Extent
	fetches   []fetch
	newest    Seq
	unfetched []Extent
}

var readPlans = sync.Pool{New: func() any { return new(readPlan) }}

// planRead returns a plan for the blocks that p holds, which the caller puts back in readPlans.
func (v View) planRead(first Block, p []byte) (*readPlan, error) {
	count := Block(len(p) / BlockSize)
	if len(p)%BlockSize != 0 {
		return nil, fmt.Errorf("read of %d bytes is not of whole blocks: %w", len(p), ErrInvalid)
	}
	if err := checkRange(first, count); err != nil {
		return nil, err
	}
	plan := readPlans.Get().(*readPlan)
	plan.files, plan.ranges[0] = &v.log.files, Extent{Block: first, Count: count}
	return plan, nil
}

func (p *readPlan) query() query { return query{ranges: p.ranges[:], nodes: math.MaxInt} }

func (p *readPlan) reset() { p.fetches, p.newest, p.unfetched = p.fetches[:0], 0, p.unfetched[:0] }

func (p *readPlan) visit(b, count Block, e entry) bool {
	p.newest = max(p.newest, e.stamp)
	switch e.kind {
	case Data:
		at := int(b-p.ranges[0].Block) * BlockSize
		p.fetches = append(p.fetches, fetch{block: b, entry: e, file: p.files.byNumber[e.file], at: at})
	case Unfetched:
		p.unfetched = append(p.unfetched, Extent{Block: b, Count: count})
	}
	return true
}

// zeroGaps wipes the blocks that are not fetched.
func (p *readPlan) zeroGaps(buf []byte) {
	filled := 0
	for i := range p.fetches {
		clear(buf[filled:p.fetches[i].at])
		filled = p.fetches[i].at + BlockSize
	}
	clear(buf[filled:])
}

// overlay copies the unfetched blocks into buf. With a nil buf it only checks that it could.
func (p *readPlan) overlay(fetched []Fetched, buf []byte) error {
	for _, e := range p.unfetched {
		for b := e.Block; b < e.Block+e.Count; b++ {
			i := slices.IndexFunc(fetched, func(f Fetched) bool { return f.Block <= b && b-f.Block < Block(len(f.Data)/BlockSize) })
			if i < 0 {
				last := p.unfetched[len(p.unfetched)-1]
				return &UnfetchedError{Block: b, Count: last.Block + last.Count - b}
			}
			if buf != nil {
				copy(buf[(b-p.ranges[0].Block)*BlockSize:][:BlockSize], fetched[i].Data[(b-fetched[i].Block)*BlockSize:])
			}
		}
	}
	return nil
}

// Read fills p, which holds whole blocks, from first on, and returns the highest
// stamp among them. It verifies every checksum. An unfetched block is taken from
// fetched. If one is not there, or a block is bad, it returns a *UnfetchedError or
// *CorruptError for the first, and no bad bytes.
func (v View) Read(first Block, p []byte, fetched ...Fetched) (newest Seq, err error) {
	plan, err := v.planRead(first, p)
	if err != nil {
		return 0, err
	}
	defer readPlans.Put(plan)
	for {
		if _, err := v.walk(plan.query(), plan); err != nil {
			return 0, err
		}
		if err := plan.overlay(fetched, nil); err != nil {
			return plan.newest, err
		}
		if err = plan.files.fetchAll(plan.fetches, p); err == nil {
			break
		}
		if clear(p); !errors.Is(err, errGone) {
			return 0, v.log.explain(err)
		}
	}
	plan.zeroGaps(p)
	if bad := zeroBad(plan.fetches, p); len(bad) > 0 {
		v.log.badReads.Add(int64(len(bad)))
		return plan.newest, &bad[0]
	}
	return plan.newest, plan.overlay(fetched, p)
}

// ReadCached is Read for a caller that must not wait for the disk. It reports false,
// with anything at all in p, unless the map's pages and the blocks are in memory and sound.
func (v View) ReadCached(first Block, p []byte) (newest Seq, ok bool) {
	plan, err := v.planRead(first, p)
	if err != nil {
		return 0, false
	}
	defer readPlans.Put(plan)
	_, err = v.walkCached(plan.query(), plan)
	if err != nil || len(plan.unfetched) > 0 || !plan.files.fetchCached(plan.fetches, p) {
		return 0, false
	}
	plan.zeroGaps(p)
	return plan.newest, true
}
