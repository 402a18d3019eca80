package blocklog

import (
	"encoding/binary"
	"fmt"
	"math"
)

const (
	fanoutBits = 6
	fanout     = 1 << fanoutBits
	// rootLevel is the lowest level at which one entry covers all Blocks.
	rootLevel = 6

	// nodeBytes is the memory that a node takes, with its share of the cache's index.
	nodeBytes = 2400

	// An absent entry leaves its blocks to the layers below.
	absent Kind = 0
	// A branch entry divides its blocks among the entries of a node.
	branch Kind = 7
)

// width returns the number of blocks that an entry at a level covers.
func width(level int) Block { return 1 << (fanoutBits * level) }

// slot returns the index of the entry at a level that covers b, within its node.
func slot(b Block, level int) int { return int(b>>(fanoutBits*level)) % fanout }

// entry is the state of the blocks that it covers. Data occurs only at level 0,
// and branch only above it.
type entry struct {
	// child is a branch's node while that has not been written. Otherwise the
	// node is the page of pageBytes at place.
	child *node
	// stamp of a branch is at least the highest stamp below it.
	stamp Seq
	place
	sum       uint32 // Of the block or the page.
	pageBytes uint16
	kind      Kind
}

func (e *entry) isPage() bool { return e.kind == branch && e.child == nil }

// node is a part of the map in memory. It is in one of three states:
//
//   - clean: a copy of a page, owned by the cache and never changed;
//   - dirty: of the map's present generation, and changed in place;
//   - frozen: of an older generation. A checkpoint may be reading it, so it is
//     copied to be changed.
type node struct {
	entries    [fanout]entry
	generation uint64
	// retired is set once the map no longer leads to this dirty or frozen node.
	retired bool
	// stored is what the last checkpoint wrote for this frozen node.
	stored entry

	// These belong to the cache.
	key        pageKey
	used       bool
	prev, next *node
}

// continues reports whether next extends a run that ends with e.
func (e *entry) continues(next *entry) bool {
	if e.kind != next.kind || e.stamp != next.stamp || e.kind == branch {
		return false
	}
	return e.kind != Data || next.place == place{e.file, e.offset + BlockSize}
}

// appendPage encodes entries as runs, so that a page costs about 4 bytes for a
// block written in sequence, 15 for one written alone, and nothing for a gap.
// The entry that leads to a page holds its length and its CRC32C. A run is
//
//	uvarint (entries-1)<<3 | kind, where absent is 0 and branch 7, and unless absent:
//	varint  stamp, less that of the previous run with a stamp; and then
//	  Data:   uvarint file, u32 offset of the first block, a u32 sum for each block
//	  branch: uvarint file, u32 offset, uvarint length, u32 sum (one entry only)
func appendPage(b []byte, entries []entry) []byte {
	var stamp Seq
	for len(entries) > 0 {
		n := 1
		for n < len(entries) && entries[n-1].continues(&entries[n]) {
			n++
		}
		e := &entries[0]
		b = binary.AppendUvarint(b, uint64(n-1)<<3|uint64(e.kind))
		if e.kind != absent {
			b = binary.AppendVarint(b, int64(e.stamp-stamp))
			stamp = e.stamp
		}
		if e.kind == Data || e.kind == branch {
			b = le.AppendUint32(binary.AppendUvarint(b, uint64(e.file)), e.offset)
			if e.kind == branch {
				b = binary.AppendUvarint(b, uint64(e.pageBytes))
			}
			for i := range n {
				b = le.AppendUint32(b, entries[i].sum)
			}
		}
		entries = entries[n:]
	}
	return b
}

// parseEntries fills entries, which are at the given level, from appendPage's encoding.
func parseEntries(d *decoder, entries []entry, level int) {
	var stamp Seq
	for len(entries) > 0 && !d.bad {
		tag := d.upTo(uint64(len(entries))<<3 - 1)
		run := entries[:tag>>3+1]
		e := entry{kind: Kind(tag & 7)}
		if e.kind != absent {
			stamp += Seq(d.varint())
			e.stamp = stamp
		}
		located := e.kind == Data || e.kind == branch
		if located {
			e.place = place{uint32(d.upTo(math.MaxUint32)), d.uint32()}
		}
		switch e.kind {
		case absent, Zero, Unfetched:
		case Data:
			d.require(level == 0)
		case branch:
			d.require(level > 0 && len(run) == 1)
			e.pageBytes = uint16(d.upTo(math.MaxUint16))
		default:
			d.require(false)
		}
		for i := range run {
			run[i] = e
			if located {
				run[i].sum = d.uint32()
				e.offset += BlockSize
			}
		}
		entries = entries[len(run):]
	}
}

// parsePage returns the node of a branch at the given level.
func parsePage(b []byte, level int) (*node, error) {
	n := &node{}
	d := decoder{rest: b}
	parseEntries(&d, n.entries[:], level-1)
	if d.bad || len(d.rest) > 0 {
		return nil, fmt.Errorf("malformed page: %w", ErrCorrupt)
	}
	return n, nil
}
