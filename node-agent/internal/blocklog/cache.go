package blocklog

import (
	"sync"
	"sync/atomic"
)

// minNodes keeps a few paths through the map in memory, whatever the settings.
const minNodes = 4 * rootLevel

// pageKey names a page for as long as the pool lives: a log gets a new number
// each time it is opened, and never writes two pages to one place.
type pageKey struct {
	opening int64
	place
}

// pageCache keeps clean nodes of all of a pool's logs, and evicts by second chance.
// Dirty nodes cannot be evicted, so they take their room from the clean ones.
type pageCache struct {
	capacity int64 // In nodes.
	dirty    atomic.Int64

	mu    sync.Mutex
	nodes map[pageKey]*node
	ring  node // ring.next is the newest node, and ring.prev the oldest.
}

func newPageCache(bytes int64) *pageCache {
	c := &pageCache{capacity: bytes / nodeBytes, nodes: map[pageKey]*node{}}
	c.ring.prev, c.ring.next = &c.ring, &c.ring
	return c
}

func (c *pageCache) get(key pageKey) *node {
	c.mu.Lock()
	defer c.mu.Unlock()
	n := c.nodes[key]
	if n != nil && !n.used {
		n.used = true
	}
	return n
}

func (c *pageCache) put(key pageKey, n *node) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.removeLocked(key)
	n.key, n.used = key, true
	c.nodes[key] = n
	c.linkFirst(n)
	limit := max(c.capacity-c.dirty.Load(), c.capacity/4, minNodes)
	for int64(len(c.nodes)) > limit {
		if oldest := c.ring.prev; oldest.used {
			oldest.used = false
			oldest.unlink()
			c.linkFirst(oldest)
		} else {
			c.removeLocked(oldest.key)
		}
	}
}

func (c *pageCache) remove(key pageKey) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.removeLocked(key)
}

func (c *pageCache) removeLocked(key pageKey) {
	if n := c.nodes[key]; n != nil {
		n.unlink()
		delete(c.nodes, key)
	}
}

func (c *pageCache) linkFirst(n *node) {
	n.prev, n.next = &c.ring, c.ring.next
	n.prev.next, n.next.prev = n, n
}

func (n *node) unlink() {
	n.prev.next, n.next.prev = n.next, n.prev
	n.prev, n.next = nil, nil
}
