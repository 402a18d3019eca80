package striped

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/godwit-storage/godwit/internal/repository/shard"
	"github.com/godwit-storage/godwit/internal/repository/store"
)

// placement is an object on its way to the members.
type placement struct {
	key    string
	urgent bool
	shards [][]byte
	// held counts the nodes that have each shard.
	held []int
	// It is done with want shards or copies, and may stop at need.
	want, need int
	// candidates are yet to be tried. Those in redundant give up the shard that they have.
	candidates, redundant []string
	// slow did not answer in time.
	slow []string
}

func (p *placement) count() (n int) {
	if len(p.held) == 1 {
		return p.held[0]
	}
	for _, nodes := range p.held {
		n += min(nodes, 1)
	}
	return n
}

// lacking returns the index of each shard or copy to add.
func (p *placement) lacking() (indexes []int) {
	if len(p.held) == 1 {
		return make([]int, max(0, p.want-p.held[0]))
	}
	for i, nodes := range p.held {
		if nodes == 0 {
			indexes = append(indexes, i)
		}
	}
	return indexes
}

// geometry returns an object's data shards, and how many members must take it: one
// for each copy, as far as there are members, or one more than it takes to decode it.
func (c Config) geometry(class store.Class) (data, need int) {
	switch {
	case class == store.Bulk && c.Data > 1:
		return c.Data, c.Data + min(c.Parity, 1)
	case class == store.Lenient:
		return 1, 1
	default:
		return 1, max(min(c.Parity+1, len(c.staying())), c.Tolerance+1)
	}
}

// Writers returns how many members it takes to store a checkpoint.
func (c Config) Writers() int {
	_, bulk := c.geometry(store.Bulk)
	_, plain := c.geometry(store.Plain)
	return max(bulk, plain)
}

// Put implements store.Store.
func (s *Store) Put(ctx context.Context, objects ...store.Object) error {
	if len(s.config.staying()) == 0 {
		return errNoMembers
	}
	var placements []*placement
	for _, o := range objects {
		if len(o.Data) > store.MaxObjectBytes {
			return fmt.Errorf("%s has %d bytes, and the limit is %d", o.Key, len(o.Data), store.MaxObjectBytes)
		}
		h := shard.Header{Parity: s.config.Parity, ObjectBytes: len(o.Data), Object: shard.Fingerprint(o.Data)}
		p := &placement{key: o.Key, urgent: o.Class >= store.Urgent, candidates: s.rank(o.Key, s.config.staying())}
		h.Data, p.need = s.config.geometry(o.Class)
		var err error
		if p.shards, err = split(o.Key, h, o.Data); err != nil {
			return fmt.Errorf("encode %s: %w", o.Key, err)
		}
		p.want, p.held = h.Data+h.Parity, make([]int, len(p.shards))
		placements = append(placements, p)
	}
	return s.place(ctx, placements)
}

// place fails if an object ends up with less than it needs.
func (s *Store) place(ctx context.Context, placements []*placement) error {
	failures := map[string]error{}
	limits := []time.Duration{putPatience, patience}
	if s.strict {
		limits = limits[1:]
	}
	for _, limit := range limits {
		for s.placeOnce(ctx, placements, limit, failures) {
		}
		for _, p := range placements {
			if p.count() < p.need {
				p.candidates, p.slow = p.slow, nil
			}
		}
	}
	var full error
	for _, node := range slices.Sorted(maps.Keys(failures)) {
		if reason(failures[node]) == shard.ReasonFull {
			full = cmp.Or(full, fmt.Errorf("%w: %w", store.ErrFull, failures[node]))
		}
	}
	for _, p := range placements {
		if p.count() < p.need {
			cause := cmp.Or(ctx.Err(), full, first(failures), fmt.Errorf("the repository has only %d", len(s.config.staying())))
			return fmt.Errorf("a write needs %d nodes: %w", p.need, cause)
		}
	}
	if s.strict {
		return first(failures) // A request without an answer may still be under way.
	}
	return nil
}

// placeOnce offers each lacking shard to its next candidate, and reports whether there was any.
func (s *Store) placeOnce(ctx context.Context, placements []*placement, limit time.Duration, failures map[string]error) bool {
	items, owners := map[string][]shard.Item{}, map[string][]*placement{}
	for _, p := range placements {
		for offered, index := range p.lacking() {
			if len(p.candidates) == 0 || (s.suspect(p.candidates[0]) && p.count()+offered >= p.need) {
				break
			}
			node := p.candidates[0]
			p.candidates = p.candidates[1:]
			items[node] = append(items[node], shard.Item{Key: p.key, Urgent: p.urgent, Replace: slices.Contains(p.redundant, node), Shard: p.shards[index]})
			owners[node] = append(owners[node], p)
		}
	}
	answers, failed := gather(ctx, s, slices.Collect(maps.Keys(items)), 0, func(ctx context.Context, node string) ([]shard.Stored, error) {
		return s.send(ctx, limit, node, items[node])
	})
	for node, stored := range answers {
		for i, p := range owners[node] {
			if index := stored[i].Index; index >= 0 && index < len(p.held) {
				p.held[index]++
			}
		}
	}
	for node, err := range failed {
		failures[node] = err
		for _, p := range owners[node] {
			if reason(err) == "" {
				p.slow = append(p.slow, node)
			}
		}
	}
	return len(items) > 0 && ctx.Err() == nil
}

func (s *Store) send(ctx context.Context, limit time.Duration, node string, items []shard.Item) (all []shard.Stored, err error) {
	for len(items) > 0 {
		n, size := 0, 0
		for ; n < min(len(items), shard.MaxPutItems) && size+len(items[n].Shard) <= shard.MaxPutBytes; n++ {
			size += len(items[n].Shard)
		}
		parts, err := shard.EncodePut(s.scope(), items[:n])
		if err != nil {
			return nil, err
		}
		body, err := s.post(ctx, limit, node, shard.PutPath, s.strict, parts...)
		if err != nil {
			return nil, err
		}
		var stored []shard.Stored
		if err := json.Unmarshal(body, &stored); err != nil || len(stored) != n {
			return nil, fmt.Errorf("node %s confirmed %d of %d shards", node, len(stored), n)
		}
		all, items = append(all, stored...), items[n:]
	}
	return all, nil
}
