package fingerprint

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// thoroughTables is how many tables, those of the latest hits, are asked for every print.
	thoroughTables = 8
	// A print whose first byte is below hookBytes is a hook: one in 128.
	hookBytes = 2
	// admitEvery is how many misses a full cache takes one page for.
	admitEvery = 32
	// cacheLife is how long pages are kept after the last search.
	cacheLife = time.Minute
)

// Table is a stored table.
type Table struct {
	Pages int
	// Open gives the pages, and what to call when they have been read.
	Open func() (io.ReaderAt, func(), error)
	// Failed, if set, is told when they cannot be read.
	Failed func(error)

	lastHit atomic.Int64
}

// Hit says where a print is. Table is an index, or -1 for nowhere.
type Hit struct {
	Table  int
	Offset int64
}

// Searcher looks through many tables at a cost that hardly grows with their
// number. Equal units come in runs, so a table that has none of a batch's hooks
// has little of the batch, and is passed over. The hooks are in a table's first
// pages, and only those are cached. It is safe for concurrent use.
type Searcher struct {
	// CacheBytes bounds the cache.
	CacheBytes int

	hits   atomic.Int64
	mu     sync.Mutex
	cache  map[pageID]page
	misses int
	expiry *time.Timer
}

type pageID struct {
	table *Table
	page  int
}

// Search returns a hit for each print. It works best on thousands from one stretch of a disk.
func (s *Searcher) Search(ctx context.Context, tables []*Table, prints []Print) []Hit {
	hits := make([]Hit, len(prints))
	var hooks, rest []int
	for i, p := range prints {
		if hits[i].Table = -1; p[0] < hookBytes {
			hooks = append(hooks, i)
		} else {
			rest = append(rest, i)
		}
	}
	// In this order, prints that share a page share its read.
	slices.SortFunc(rest, func(a, b int) int { return bytes.Compare(prints[a][:], prints[b][:]) })
	order, lastHits := make([]int, len(tables)), make([]int64, len(tables))
	for i, t := range tables {
		order[i], lastHits[i] = i, t.lastHit.Load()
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(lastHits[b], lastHits[a]) })

	buffer := make(page, PageSize)
	for rank, t := range order {
		if ctx.Err() != nil {
			break
		}
		v := visit{searcher: s, table: tables[t], buffer: buffer, buffered: -1}
		found := func(i int) (ok bool) {
			if hits[i].Offset, ok = v.find(prints[i]); ok {
				hits[i].Table = t
			}
			return ok
		}
		before := len(hooks) + len(rest)
		if hooks = slices.DeleteFunc(hooks, found); rank < thoroughTables || len(hooks)+len(rest) < before {
			rest = slices.DeleteFunc(rest, found)
		}
		if v.end(); len(hooks)+len(rest) < before {
			tables[t].lastHit.Store(s.hits.Add(1))
		}
	}
	s.expireLater()
	return hits
}

// visit is one search's use of one table, which it opens only if it must.
type visit struct {
	searcher *Searcher
	table    *Table
	buffer   page
	// buffered is the number of the page in buffer.
	buffered int
	file     io.ReaderAt
	release  func()
	err      error
}

func (v *visit) find(p Print) (offset int64, ok bool) {
	if v.table.Pages == 0 || v.err != nil {
		return 0, false
	}
	id, hook := pageID{v.table, p.page(v.table.Pages)}, p[0] < hookBytes
	var content page
	if hook {
		content = v.searcher.cached(id)
	}
	if content == nil {
		if v.err = v.read(id.page); v.err != nil {
			return 0, false
		}
		if content = v.buffer; hook {
			v.searcher.keep(id, content)
		}
	}
	if i := content.index(p, 0); i >= 0 {
		return content.offset(i), true
	}
	return 0, false
}

func (v *visit) read(page int) (err error) {
	if page == v.buffered {
		return nil
	}
	v.buffered = page // After an error, the table is not read again.
	if v.file == nil {
		if v.file, v.release, err = v.table.Open(); err != nil {
			return err
		}
	}
	if _, err := v.file.ReadAt(v.buffer, int64(page)*PageSize); err != nil {
		return err
	}
	return v.buffer.check()
}

func (v *visit) end() {
	if v.release != nil {
		v.release()
	}
	if v.err != nil && v.table.Failed != nil {
		v.table.Failed(v.err)
	}
}

func (s *Searcher) cached(id pageID) page {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.cache[id]
}

// keep copies the page. Searches go round the same tables, so a full cache that
// took every page would drop each before its next use.
func (s *Searcher) keep(id pageID, content page) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.cache == nil {
		s.cache = map[pageID]page{}
	}
	if len(s.cache) >= s.CacheBytes/PageSize {
		if s.misses++; s.misses%admitEvery != 0 {
			return
		}
		for victim := range s.cache {
			delete(s.cache, victim)
			break
		}
	}
	s.cache[id] = slices.Clone(content)
}

func (s *Searcher) expireLater() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.expiry != nil {
		s.expiry.Reset(cacheLife)
		return
	}
	s.expiry = time.AfterFunc(cacheLife, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.cache = nil
	})
}
