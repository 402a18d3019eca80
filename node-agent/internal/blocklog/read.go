package blocklog

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
)

// MaxCopyRecords bounds the records that one Copy returns.
const MaxCopyRecords = 2048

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

// copyPlan is what the map says about the blocks of one Copy.
type copyPlan struct {
	files     *fileSet
	maxBlocks int
	records   []Record
	fetches   []fetch
}

func (p *copyPlan) reset() { p.records, p.fetches = p.records[:0], p.fetches[:0] }

func (p *copyPlan) visit(b, count Block, e entry) bool {
	if e.kind == Data && len(p.fetches) == p.maxBlocks {
		return false
	}
	var last *Record
	if len(p.records) > 0 {
		last = &p.records[len(p.records)-1]
	}
	switch {
	case last != nil && last.Kind == e.kind && last.Stamp == e.stamp && last.Block+last.Count == b:
		last.Count += count
	case len(p.records) < MaxCopyRecords:
		p.records = append(p.records, Record{Kind: e.kind, Block: b, Count: count, Stamp: e.stamp})
	default:
		return false
	}
	if e.kind == Data {
		p.fetches = append(p.fetches, fetch{block: b, entry: e, file: p.files.byNumber[e.file], at: len(p.fetches) * BlockSize})
	}
	return true
}

// Copy returns records that reproduce the ranges, with their stamps and sums,
// in another log. The ranges ascend without overlap, and their Kind is ignored.
// The records cover all of them below next, which is Blocks unless Copy stopped
// at maxDataBytes (one block at least), MaxCopyRecords or its bound on work.
//
// A corrupt block is listed in bad, and carried as zeros with its stored sum,
// so that it stays detectably bad.
func (v View) Copy(ranges []Extent, maxDataBytes int) (records []Record, bad []CorruptError, next Block, err error) {
	var end Block
	for _, r := range ranges {
		if err := checkRange(r.Block, r.Count); err != nil {
			return nil, nil, 0, err
		}
		if r.Block < end {
			return nil, nil, 0, fmt.Errorf("range at %d does not ascend: %w", r.Block, ErrInvalid)
		}
		end = r.Block + r.Count
	}
	plan := copyPlan{files: &v.log.files, maxBlocks: max(1, min(maxDataBytes, MaxBatchBytes)/BlockSize)}
	var data []byte
	for {
		if next, err = v.walk(query{ranges: ranges, nodes: walkNodes}, &plan); err != nil {
			return nil, nil, 0, err
		}
		data = make([]byte, len(plan.fetches)*BlockSize)
		if err = plan.files.fetchAll(plan.fetches, data); err == nil {
			break
		}
		if !errors.Is(err, errGone) {
			return nil, nil, 0, v.log.explain(err)
		}
	}
	bad = zeroBad(plan.fetches, data)
	v.log.badReads.Add(int64(len(bad)))
	plan.attach(data, make([]uint32, 0, len(plan.fetches)))
	return plan.records, bad, next, nil
}

// Sums is Copy of everything from a block on, without the data. It reads only the map.
func (v View) Sums(from Block, maxBlocks int) ([]Record, error) {
	if err := checkRange(from, 0); err != nil {
		return nil, err
	}
	plan := copyPlan{files: &v.log.files, maxBlocks: max(1, maxBlocks)}
	if _, err := v.walk(query{ranges: []Extent{{Block: from, Count: Blocks - from}}, nodes: walkNodes}, &plan); err != nil {
		return nil, err
	}
	plan.attach(nil, make([]uint32, 0, len(plan.fetches)))
	return plan.records, nil
}

// attach gives the records their parts of the data, if any, and their sums, which it appends to room.
func (p *copyPlan) attach(data []byte, room []uint32) []uint32 {
	for i := range p.fetches {
		room = append(room, p.fetches[i].entry.sum)
	}
	sums := room
	for i := range p.records {
		if r := &p.records[i]; r.Kind == Data {
			bytes := min(int(r.Count)*BlockSize, len(data))
			r.Data, data = data[:bytes:bytes], data[bytes:]
			r.Sums, sums = sums[:r.Count:r.Count], sums[r.Count:]
		}
	}
	return room
}
