package blocklog

import (
	"slices"
	"testing"
)

func TestRestSortsOnlyWhatWasWrittenAtRandom(t *testing.T) {
	const blocks = 1024
	shuffled := seeded(1).Perm(blocks)
	for _, c := range []struct {
		order []int
		moved int64
	}{{shuffled, blocks * BlockSize}, {slices.Sorted(slices.Values(shuffled)), 0}} {
		r := newRig(t, 0, PoolOptions{}, Options{SegmentBytes: mib})
		for _, b := range c.order {
			r.add(data(Block(b), 1, 1))
		}
		if r.NeedsMaintenance(false) {
			t.Error("a busy log with no garbage needs maintenance")
		}
		r.rest()
		wantData(t, r.Head(), 0, blocks, 1)
		if moved := r.Stats().CompactedBytes; moved != c.moved {
			t.Errorf("%d bytes were moved, want %d", moved, c.moved)
		}
		var last uint64
		for b := range Block(blocks) {
			_, e, err := r.blocks.findInHead(b)
			if check(t, err); e.seed() < last {
				t.Fatalf("block %d lies before its predecessor", b)
			}
			last = e.seed()
		}
	}
}
