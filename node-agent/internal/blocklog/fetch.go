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

// fetcher groups fetches into runs, which are neighbours in a file and take one call
// wherever they go in the buffer. Each round of compaction leaves a range's blocks
// in order, but between those of other rounds.
type fetcher struct {
	order   []*fetch
	runs    [][]*fetch
	vectors [][]byte
}

var fetchers = sync.Pool{New: func() any { return new(fetcher) }}

func newFetcher(fetches []fetch) *fetcher {
	x := fetchers.Get().(*fetcher)
	x.order, x.runs = x.order[:0], x.runs[:0]
	for i := range fetches {
		x.order = append(x.order, &fetches[i])
	}
	slices.SortFunc(x.order, func(a, b *fetch) int { return cmp.Compare(a.entry.seed(), b.entry.seed()) })
	for rest := x.order; len(rest) > 0; {
		n := 1
		for n < len(rest) && rest[n-1].precedes(rest[n]) {
			n++
		}
		x.runs, rest = append(x.runs, rest[:n]), rest[n:]
	}
	return x
}

func (x *fetcher) release() {
	clear(x.order)
	fetchers.Put(x)
}

// aim points the vectors at a run's parts of the buffer.
func (x *fetcher) aim(run []*fetch, buf []byte) {
	x.vectors = x.vectors[:0]
	for i, start := 0, 0; i < len(run); i++ {
		if i > 0 && run[i].at == run[i-1].at+BlockSize {
			x.vectors = x.vectors[:len(x.vectors)-1]
		} else {
			start = run[i].at
		}
		x.vectors = append(x.vectors, buf[start:run[i].at+BlockSize])
	}
}

// takeCached drops the runs that were in memory and sound. The kernel may begin to read the others.
func (x *fetcher) takeCached(s *fileSet, buf []byte) {
	x.runs = slices.DeleteFunc(x.runs, func(run []*fetch) bool {
		x.aim(run, buf)
		defer clear(x.vectors)
		if run[0].file == nil || !s.readCached(run[0].file, x.vectors, int64(run[0].entry.offset)) {
			return false
		}
		for _, f := range run {
			if f.verdict = sound; !f.matches(buf) {
				return false
			}
		}
		return true
	})
}

// fetchCached reports whether all the blocks were in memory, and are sound.
func (s *fileSet) fetchCached(fetches []fetch, buf []byte) bool {
	x := newFetcher(fetches)
	defer x.release()
	x.takeCached(s, buf)
	return len(x.runs) == 0
}

// fetchAll reads and judges blocks. It needs no lock, and returns errGone if
// compaction removed a file first.
func (s *fileSet) fetchAll(fetches []fetch, buf []byte) error {
	x := newFetcher(fetches)
	defer x.release()
	if len(x.runs) > 1 {
		x.takeCached(s, buf) // so that the waits below overlap
	}
	for _, run := range x.runs {
		if err := x.fetchRun(s, run, buf); err != nil {
			return err
		}
	}
	return nil
}

func (x *fetcher) fetchRun(s *fileSet, run []*fetch, buf []byte) error {
	first := run[0]
	if first.file == nil {
		return missingFile(first.entry.file)
	}
	x.aim(run, buf)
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
