package salvage

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
)

var zeroBlock [blockSize]byte

// image is one that is being made of a base copy. Another copy may fill a hole only
// with what is provably the same block: because it stands at the same position, or
// because its block has the stamp and checksum that the base has on record.
type image struct {
	*tally
	write func(offset int64, data []byte) error
	// holes are the blocks that are not settled yet. For those that the base is sure
	// of but cannot read, expected has what it knows.
	holes    []blocklog.Extent
	expected map[blocklog.Block]fingerprint
}

type fingerprint struct {
	stamp blocklog.Seq
	sum   uint32
}

var errEmpty = errors.New("holds none of the volume")

func combine(ctx context.Context, copies []*source, progress func(done, total int64), write func(int64, []byte) error) (Result, error) {
	rank(copies)
	base := copies[0]
	if base.err != nil {
		return Result{}, fmt.Errorf("%s: %w", base.Folder, base.err)
	}
	if base.SizeBytes == 0 {
		return Result{}, fmt.Errorf("%s %w", base.Folder, errEmpty)
	}
	m := &image{tally: newTally(base.SizeBytes, progress), write: write, expected: map[blocklog.Block]fingerprint{}}
	m.holes = m.whole()
	var others []Other
	for _, s := range copies {
		before := m.done
		if s.err == nil && len(copies) > 1 {
			if err := m.fill(ctx, base, s); err != nil {
				return Result{}, fmt.Errorf("%s: %w", s.Folder, err)
			}
		}
		if s != base {
			others = append(others, Other{Folder: s.Folder, FilledBytes: m.done - before, Error: text(s.err)})
		}
	}
	// What no copy is sure of is as the base has it.
	if err := base.rescue(ctx, m.holes, true, m.settle); err != nil {
		return Result{}, fmt.Errorf("%s: %w", base.Folder, err)
	}
	base.conclude(m.tally, nil)
	maybeOld := slices.ContainsFunc(copies[1:], func(s *source) bool { return s.unfitness() > 0 || !s.remains.Current })
	if maybeOld {
		base.warn("another copy's position is not known: the volume may have had later writes than this one has")
	}
	return Result{base.Copy, others, maybeOld}, nil
}

func text(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}

// fill settles the holes for which a copy, be it the base, has the right contents.
func (m *image) fill(ctx context.Context, base, s *source) error {
	level := s == base || s.levelWith(base)
	// Past this, one stamp can name two different writes.
	shared := base.remains.State.History.Common(s.remains.State.History)
	var left []blocklog.Extent
	err := s.rescue(ctx, m.holes, true, func(p blocklog.Piece) error {
		if level && faultOf(p) == "" {
			return m.settle(p)
		}
		if s == base && p.Lost && p.Sure {
			m.expected[p.Block] = fingerprint{p.Stamp, p.Sums[0]}
		}
		if p.Data == nil || len(m.expected) == 0 || s != base && p.Stamp > shared {
			left = append(left, p.Extent)
			return nil
		}
		for i, sum := range p.Sums {
			block := blocklog.Extent{Block: p.Block + blocklog.Block(i), Count: 1, Kind: blocklog.Data}
			if want, ok := m.expected[block.Block]; !ok || want != (fingerprint{p.Stamp, sum}) {
				left = append(left, block)
			} else if err := m.settle(blocklog.Piece{Extent: block, Sure: true, Data: p.Data[i*blockSize:][:blockSize]}); err != nil {
				return err
			}
		}
		return nil
	})
	m.holes = joined(left)
	return err
}

// joined sorts extents, and merges neighbours.
func joined(extents []blocklog.Extent) (merged []blocklog.Extent) {
	slices.SortFunc(extents, func(a, b blocklog.Extent) int { return cmp.Compare(a.Block, b.Block) })
	for _, e := range extents {
		if n := len(merged); n > 0 && merged[n-1].Block+merged[n-1].Count == e.Block {
			merged[n-1].Count += e.Count
		} else {
			merged = append(merged, e)
		}
	}
	return merged
}

// settle writes a piece's data, less its blocks of zeros, so that the image is sparse.
func (m *image) settle(p blocklog.Piece) error {
	offset := int64(p.Block) * blockSize
	for data := p.Data; len(data) > 0; {
		n := 0
		for n < len(data) && !bytes.Equal(data[n:n+blockSize], zeroBlock[:]) {
			n += blockSize
		}
		if n == 0 {
			n = blockSize
		} else if err := m.write(offset, data[:min(int64(n), m.size-offset)]); err != nil {
			return fmt.Errorf("write the image: %w", err)
		}
		data, offset = data[n:], offset+int64(n)
	}
	m.add(p)
	return nil
}
