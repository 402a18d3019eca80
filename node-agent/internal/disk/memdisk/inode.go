package memdisk

import (
	"maps"
	"math/rand/v2"
	"slices"
)

const (
	sectorSize = 512
	pageSize   = 4096
)

// A page never changes once stored, so the cache, the medium and the survivors
// of power cuts share it. A nil page holds zeros.
type page [pageSize]byte

func (p *page) clone() *page {
	c := new(page)
	if p != nil {
		*c = *p
	}
	return c
}

func occupied(size int64) int64 { return (size + pageSize - 1) / pageSize * pageSize }

// contents is one version of a file. It is zero past size and past its pages.
type contents struct {
	pages []*page
	size  int64
}

func (c *contents) clone() contents { return contents{slices.Clone(c.pages), c.size} }

func (c *contents) page(index int64) *page {
	if index < int64(len(c.pages)) {
		return c.pages[index]
	}
	return nil
}

func (c *contents) read(p []byte, offset int64) {
	for len(p) > 0 {
		n := min(int64(len(p)), pageSize-offset%pageSize)
		if stored := c.page(offset / pageSize); stored != nil {
			copy(p, stored[offset%pageSize:])
		} else {
			clear(p[:n])
		}
		p, offset = p[n:], offset+n
	}
}

// change is a write of one page, or a new size alone if page is nil.
type change struct {
	index int64
	page  *page
	size  int64 // Of the file afterwards.
}

func (c *contents) apply(ch change) {
	c.size = ch.size
	if ch.page != nil {
		for int64(len(c.pages)) <= ch.index {
			c.pages = append(c.pages, nil)
		}
		c.pages[ch.index] = ch.page
		return
	}
	c.pages = c.pages[:min(int64(len(c.pages)), occupied(c.size)/pageSize)]
	if last := c.page(c.size / pageSize); last != nil {
		last = last.clone()
		clear(last[c.size%pageSize:])
		c.pages[c.size/pageSize] = last
	}
}

// link is one atomic change to a folder. A nil target removes the name.
type link struct {
	name    string
	target  *inode
	oldName string // Set by a rename.
}

func (l link) apply(entries map[string]*inode) {
	delete(entries, l.oldName)
	delete(entries, l.name)
	if l.target != nil {
		entries[l.name] = l.target
	}
}

// inode is a file or a folder: what a process sees, what the medium holds for
// certain, and the changes in between.
type inode struct {
	cached, durable contents
	changes         []change
	unlinked        bool

	entries, durableEntries map[string]*inode
	links                   []link
}

func newFolder() *inode {
	return &inode{entries: map[string]*inode{}, durableEntries: map[string]*inode{}}
}

func (n *inode) isFolder() bool { return n.entries != nil }

func (n *inode) relink(l link) {
	l.apply(n.entries)
	n.links = append(n.links, l)
}

func (n *inode) syncEntries() { n.durableEntries, n.links = maps.Clone(n.entries), nil }

func (n *inode) eachFile(visit func(*inode)) {
	if !n.isFolder() {
		visit(n)
	}
	for _, name := range slices.Sorted(maps.Keys(n.entries)) {
		n.entries[name].eachFile(visit)
	}
}

func (n *inode) change(ch change) {
	n.cached.apply(ch)
	// A page that is rewritten for ever and never synced keeps a few versions.
	const versions = 4
	if from := len(n.changes) - versions; from >= 0 && ch.page != nil {
		other := func(c change) bool { return c.page == nil || c.index != ch.index }
		if !slices.ContainsFunc(n.changes[from:], other) {
			n.changes = slices.Delete(n.changes, from, from+1)
		}
	}
	n.changes = append(n.changes, ch)
}

func (n *inode) flip(offset int64) {
	index := offset / pageSize
	flipped := func(p *page) *page {
		p = p.clone()
		p[offset%pageSize] ^= 0xff
		return p
	}
	for _, c := range []*contents{&n.cached, &n.durable} {
		if offset < c.size {
			c.apply(change{index, flipped(c.page(index)), c.size})
		}
	}
	for i, ch := range n.changes {
		if ch.page != nil && ch.index == index && offset < ch.size {
			n.changes[i].page = flipped(ch.page)
		}
	}
}

// luck returns a biased coin, so that both total and slight losses are common.
func luck(rng *rand.Rand) func() bool {
	chance := []float64{0, 0.5, 0.9, 0.99, 1}[rng.IntN(5)]
	return func() bool { return rng.Float64() < chance }
}

// survivor returns what is left of n after a power cut.
func (n *inode) survivor(rng *rand.Rand) *inode {
	kept := luck(rng)
	if n.isFolder() {
		s := &inode{entries: maps.Clone(n.durableEntries)}
		for _, l := range n.links {
			if kept() {
				l.apply(s.entries)
			}
		}
		for _, name := range slices.Sorted(maps.Keys(s.entries)) {
			s.entries[name] = s.entries[name].survivor(rng)
		}
		s.syncEntries()
		return s
	}
	c := n.durable.clone()
	size, sizeKept := c.size, luck(rng)
	for _, ch := range n.changes {
		if sizeKept() {
			size = ch.size
		}
		if ch.page != nil {
			torn := c.page(ch.index).clone()
			for at := 0; at < pageSize; at += sectorSize {
				if kept() {
					copy(torn[at:at+sectorSize], ch.page[at:])
				}
			}
			c.apply(change{ch.index, torn, ch.size})
			continue
		}
		if rng.IntN(2) == 0 {
			c.apply(ch)
		}
		kept = luck(rng) // What was written before a truncation may fare better than what came after.
	}
	c.apply(change{size: size})
	return &inode{cached: c, durable: c.clone()}
}
