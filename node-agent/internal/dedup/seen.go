package dedup

import (
	"context"
	"io"
	"os"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/fingerprint"
)

const (
	// recentUnits are remembered in memory: 1 GiB of data.
	recentUnits = 1 << 18
	// The cache holds the hooks of olderTables. What comes after those is left to the library.
	olderTables    = 128
	seenCacheBytes = 8 << 20
	// A resumed copy reads back what it has, a stretch at a time, for recallTime. The
	// rest is left to the library, or a link that often breaks would never be used.
	recallBytes = 64 << 20
	recallTime  = 2 * time.Second
)

// seen remembers where the units went that were offered, so that each is sent
// once. The older ones go to tables in a file with no name. If that fails, they
// are forgotten.
type seen struct {
	recent   map[fingerprint.Print]int64
	limit    int
	patience time.Duration

	library  Library
	file     *os.File
	length   int64
	older    []*fingerprint.Table
	searcher fingerprint.Searcher
}

func newSeen(library Library) *seen {
	return &seen{
		recent: map[fingerprint.Print]int64{}, limit: recentUnits, patience: recallTime,
		library: library, searcher: fingerprint.Searcher{CacheBytes: seenCacheBytes},
	}
}

func (s *seen) close() {
	if s.file != nil {
		s.file.Close()
		s.library.Release(s.length)
	}
}

func (s *seen) find(ctx context.Context, prints []fingerprint.Print) []Place {
	places := make([]Place, len(prints))
	if len(s.older) > 0 {
		for i, hit := range s.searcher.Search(ctx, s.older, prints) {
			if hit.Table >= 0 {
				places[i] = Place{earlier, hit.Offset}
			}
		}
	}
	for i, p := range prints {
		if offset, ok := s.recent[p]; ok {
			places[i] = Place{earlier, offset}
		}
	}
	return places
}

// meet returns where a unit was met lately, or else remembers it.
func (s *seen) meet(u fingerprint.Unit) Place {
	if offset, ok := s.recent[u.Print]; ok {
		return Place{earlier, offset}
	}
	// What follows a short one in the volume is not the zeros that were hashed.
	if u.Length == unitSize {
		s.recent[u.Print] = u.Offset
	}
	return Place{}
}

// spill empties the memory if it is full.
func (s *seen) spill() {
	if len(s.recent) < s.limit {
		return
	}
	entries := make([]fingerprint.Entry, 0, len(s.recent))
	for p, offset := range s.recent {
		entries = append(entries, fingerprint.Entry{Print: p, Offset: offset})
	}
	clear(s.recent)
	if s.file == nil && s.library != nil {
		if s.file, _ = os.CreateTemp(s.library.TempDir(), ".seen-"); s.file != nil {
			os.Remove(s.file.Name())
		}
	}
	if s.file == nil || len(s.older) == olderTables {
		return
	}
	table := fingerprint.AppendTable(nil, entries)
	pages := io.NewSectionReader(s.file, s.length, int64(len(table)))
	if !s.library.Reserve(pages.Size()) {
		return
	}
	if _, err := s.file.WriteAt(table, s.length); err != nil {
		s.library.Release(pages.Size())
		return
	}
	s.length += pages.Size()
	s.older = append(s.older, &fingerprint.Table{
		Pages: len(table) / fingerprint.PageSize,
		Open:  func() (io.ReaderAt, func(), error) { return pages, nil, nil },
	})
}

// recall meets again the last units before an offset, the nearest first.
func (s *seen) recall(ctx context.Context, stored *arrived, end int64) {
	if end == 0 || end == stored.Size() {
		return
	}
	grid, reader := fingerprint.GridOf(ctx, stored), fingerprint.Reader{Image: stored}
	var units []fingerprint.Unit
	for began := time.Now(); end > 0; {
		start := grid.Start(max(0, end-recallBytes))
		for at := start; at < end; s.spill() {
			var err error
			if units, at, err = reader.Step(ctx, units[:0], grid, at, end); err != nil || ctx.Err() != nil {
				return
			}
			for _, u := range units {
				s.meet(u)
			}
		}
		if end = start; time.Since(began) > s.patience {
			return
		}
	}
}

// arrived is the target as an image, of which only what is stored may be read.
type arrived struct{ target Target }

func (a *arrived) Size() int64 { return a.target.Size }

func (a *arrived) NextData(_ context.Context, offset int64) (int64, error) { return offset, nil }

func (a *arrived) Read(_ context.Context, offset int64, p []byte) error {
	_, err := a.target.Stored.Read(blocklog.Block(offset/blockSize), p)
	return err
}
