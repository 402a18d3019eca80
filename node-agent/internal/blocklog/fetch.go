package blocklog

import (
	"cmp"
	"errors"
	"slices"
	"sync"
)

type verdict uint8

const (
	sound verdict = iota
	mismatched
	unreadable
)

// fetch is a stored block on its way into a buffer.
type fetch struct {
	block   Block
	entry   entry
	file    *file
	at      int // In the buffer.
	verdict verdict
}

func (f *fetch) in(buf []byte) []byte { return buf[f.at : f.at+BlockSize] }

func (f *fetch) matches(buf []byte) bool { return Checksum(f.block, f.in(buf)) == f.entry.sum }

// precedes reports whether next is the following block of the same file.
func (f *fetch) precedes(next *fetch) bool {
	return next.entry.place == place{f.entry.file, f.entry.offset + BlockSize}
}

// fetcher is the memory that fetchAll reuses.
type fetcher struct {
	order   []*fetch
	vectors [][]byte
}

var fetchers = sync.Pool{New: func() any { return new(fetcher) }}

// fetchAll reads and judges blocks. It needs no lock, and returns errGone if
// compaction removed a file first.
//
// Neighbours in a file take one call, wherever they go in the buffer. Each round of
// compaction leaves a range's blocks in order, but between those of other rounds.
func (s *fileSet) fetchAll(fetches []fetch, buf []byte) error {
	x := fetchers.Get().(*fetcher)
	defer func() {
		clear(x.order)
		fetchers.Put(x)
	}()
	x.order = x.order[:0]
	for i := range fetches {
		x.order = append(x.order, &fetches[i])
	}
	slices.SortFunc(x.order, func(a, b *fetch) int { return cmp.Compare(a.entry.seed(), b.entry.seed()) })
	for rest := x.order; len(rest) > 0; {
		n := 1
		for n < len(rest) && rest[n-1].precedes(rest[n]) {
			n++
		}
		if err := x.fetchRun(s, rest[:n], buf); err != nil {
			return err
		}
		rest = rest[n:]
	}
	return nil
}

func (x *fetcher) fetchRun(s *fileSet, run []*fetch, buf []byte) error {
	first := run[0]
	if first.file == nil {
		return missingFile(first.entry.file)
	}
	x.vectors = x.vectors[:0]
	for i, start := 0, first.at; i < len(run); i++ {
		if i > 0 && run[i].at == run[i-1].at+BlockSize {
			x.vectors = x.vectors[:len(x.vectors)-1]
		} else {
			start = run[i].at
		}
		x.vectors = append(x.vectors, buf[start:run[i].at+BlockSize])
	}
	err := s.readVector(first.file, x.vectors, int64(first.entry.offset))
	clear(x.vectors)
	if err != nil && !errors.Is(err, ErrCorrupt) {
		return err
	}
	for i, f := range run {
		switch {
		case err != nil && len(run) > 1:
			// One by one, to learn which of them the medium has lost.
			if err := x.fetchRun(s, run[i:i+1], buf); err != nil {
				return err
			}
		case err != nil:
			f.verdict = unreadable
		case f.matches(buf):
			f.verdict = sound
		default:
			f.verdict = mismatched
		}
	}
	return nil
}

// fetchCached reports whether all the blocks were in memory, and are sound.
func (s *fileSet) fetchCached(fetches []fetch, buf []byte) bool {
	for rest := fetches; len(rest) > 0; {
		first, n := &rest[0], 1
		for n < len(rest) && rest[n-1].precedes(&rest[n]) && rest[n].at == first.at+n*BlockSize {
			n++
		}
		if first.file == nil || !s.readCached(first.file, buf[first.at:first.at+n*BlockSize], int64(first.entry.offset)) {
			return false
		}
		rest = rest[n:]
	}
	return !slices.ContainsFunc(fetches, func(f fetch) bool { return !f.matches(buf) })
}

// zeroBad wipes the blocks that were not sound, and lists them.
func zeroBad(fetches []fetch, buf []byte) (bad []CorruptError) {
	for i := range fetches {
		if f := &fetches[i]; f.verdict != sound {
			clear(f.in(buf))
			bad = append(bad, CorruptError{Block: f.block, Stamp: f.entry.stamp})
		}
	}
	return bad
}
