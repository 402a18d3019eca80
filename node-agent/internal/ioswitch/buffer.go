package ioswitch

import (
	"cmp"
	"slices"
	"sync"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
)

const blockSize = blocklog.BlockSize

type block = blocklog.Block

type page [blockSize]byte

var pages = sync.Pool{New: func() any { return new(page) }}

// entry is a block's newest data: in a page, or else in a slot of the log's stage.
type entry struct {
	page *page
	slot block
}

// span is a run of blocks.
type span struct{ from, to block }

// buffer is what one VM has changed since the last commit. No block is in both
// blocks and zeros.
type buffer struct {
	blocks map[block]entry
	// zeros are ascending and apart. One discard may cover a whole volume.
	zeros []span
	// slots is the part of the stage that the buffer has used.
	slots span
	// bytes is what the buffer has taken from the budget.
	bytes int64
}

func newBuffer(firstSlot block) buffer {
	return buffer{blocks: map[block]entry{}, slots: span{firstSlot, firstSlot}}
}

// zeroAfter returns the index of the first span that ends after the block.
func (b *buffer) zeroAfter(at block) int {
	i, _ := slices.BinarySearchFunc(b.zeros, at+1, func(s span, end block) int { return cmp.Compare(s.to, end) })
	return i
}

func (b *buffer) isZero(at block) bool {
	i := b.zeroAfter(at)
	return i < len(b.zeros) && b.zeros[i].from <= at
}

// unzero takes a block out of the span that has it.
func (b *buffer) unzero(at block) {
	i := b.zeroAfter(at)
	rest := []span{{b.zeros[i].from, at}, {at + 1, b.zeros[i].to}}
	b.zeros = slices.Replace(b.zeros, i, i+1, slices.DeleteFunc(rest, func(s span) bool { return s.from == s.to })...)
}

// addZeros joins a span with those that it touches.
func (b *buffer) addZeros(s span) {
	i := b.zeroAfter(max(s.from, 1) - 1)
	j := i
	for ; j < len(b.zeros) && b.zeros[j].from <= s.to; j++ {
		s = span{min(s.from, b.zeros[j].from), max(s.to, b.zeros[j].to)}
	}
	b.zeros = slices.Replace(b.zeros, i, j, s)
}

// within lists the blocks of a span that have an entry.
func (b *buffer) within(s span) (found []block) {
	if s.to-s.from > block(len(b.blocks)) {
		for at := range b.blocks {
			if s.from <= at && at < s.to {
				found = append(found, at)
			}
		}
		return found
	}
	for at := s.from; at < s.to; at++ {
		if _, ok := b.blocks[at]; ok {
			found = append(found, at)
		}
	}
	return found
}
