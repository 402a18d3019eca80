package fingerprint

import (
	"bytes"
	"io"
	"math/rand/v2"
	"testing"
)

// countedPages counts the reads of all tables.
type countedPages struct {
	*bytes.Reader
	reads *int
}

func (c countedPages) ReadAt(p []byte, offset int64) (int, error) {
	*c.reads++
	return c.Reader.ReadAt(p, offset)
}

func TestManyTablesCostLittleMoreThanAFew(t *testing.T) {
	const count, each = 100, 2048
	rng := rand.NewChaCha8([32]byte{})
	var tables []*Table
	var prints [count][each]Print
	reads := 0
	for i := range prints {
		var entries []Entry
		for j := range each {
			_, _ = rng.Read(prints[i][j][:])
			entries = append(entries, Entry{prints[i][j], int64(j) * UnitSize})
		}
		pages := AppendTable(nil, entries)
		tables = append(tables, &Table{Pages: len(pages) / PageSize, Open: func() (io.ReaderAt, func(), error) {
			return countedPages{bytes.NewReader(pages), &reads}, nil, nil
		}})
	}
	s := Searcher{CacheBytes: 40 * PageSize}
	for j, hit := range s.Search(t.Context(), tables, prints[77][:]) {
		if hit != (Hit{77, int64(j) * UnitSize}) {
			t.Fatalf("print %d: %+v", j, hit)
		}
	}
	if cached := len(s.cache); reads > (thoroughTables+2)*each || cached > 40 {
		t.Errorf("%d pages read and %d cached, for %d prints", reads, cached, each)
	}
	// There are more pages of hooks than the cache holds, and yet it helps.
	reads = 0
	if s.Search(t.Context(), tables, []Print{{}}); reads > count-30 {
		t.Errorf("%d pages read for a hook that no table has", reads)
	}
	// A table that has had a hit is asked for a print that comes with no hook.
	if lone := prints[77][0]; lone[0] < hookBytes || s.Search(t.Context(), tables, []Print{lone})[0].Table != 77 {
		t.Error("a lone print was not found")
	}
}

func TestARepeatedUnitCrowdsOutNoOther(t *testing.T) {
	entries := make([]Entry, 1000)
	for i := range entries {
		entries[i].Offset = int64(i) * UnitSize
	}
	entries[999].Print[15] = 1
	kept, err := Entries(AppendTable(nil, entries))
	if err != nil || len(kept) != maxRepeats+1 || kept[maxRepeats] != entries[999] {
		t.Errorf("kept %v, %v", kept, err)
	}
}
