package blocklog

import (
	"errors"
	"fmt"
)

// MaxCopyRecords bounds the records that one Copy returns.
const MaxCopyRecords = 2048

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
