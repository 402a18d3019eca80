package striped

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/godwit-storage/godwit/internal/repository/shard"
	"github.com/godwit-storage/godwit/internal/repository/store"
)

// Get implements store.Store.
func (s *Store) Get(ctx context.Context, key string) ([]byte, error) {
	data, _, err := s.fetch(ctx, key, s.rank(key, s.nodes()), s.tolerance())
	return data, err
}

type fetched struct {
	node   string
	header shard.Header
	part   []byte
	err    error
}

func (s *Store) fetchShard(ctx context.Context, node, key string) fetched {
	f := fetched{node: node}
	body, err := json.Marshal(shard.Keys{Scope: s.scope(), Keys: []string{key}})
	if err == nil {
		body, err = s.post(ctx, patience, node, shard.GetPath, false, body)
	}
	switch {
	case reason(err) == shard.ReasonNotFound:
		f.err = store.ErrNotFound
	case reason(err) == shard.ReasonDamaged:
		f.err = store.ErrDamaged
	case err != nil:
		f.err = err
	default:
		f.header, f.part, f.err = shard.Decode(key, body)
	}
	return f
}

// fetch asks as few of nodes as it can, in their order. It takes an object for
// missing if there is no trace of it and no more than spare nodes are silent.
func (s *Store) fetch(ctx context.Context, key string, nodes []string, spare int) ([]byte, shard.Header, error) {
	if len(nodes) == 0 {
		return nil, shard.Header{}, errNoMembers
	}
	results := make(chan fetched, len(nodes))
	var waiting []string
	unasked := nodes
	askMore := func(n int) {
		for ; n > 0 && len(unasked) > 0; n-- {
			node := unasked[0]
			unasked, waiting = unasked[1:], append(waiting, node)
			go func() { results <- s.fetchShard(ctx, node, key) }()
		}
	}
	askMore(1)
	hedge := time.NewTicker(hedgeAfter)
	defer hedge.Stop()
	started := time.Now()
	stripes := map[shard.Header]map[int][]byte{}
	var absent int
	var traces bool
	var failure error
	for len(waiting) > 0 {
		if !traces && len(nodes)-absent <= spare && len(unasked) == 0 && !slices.ContainsFunc(waiting, func(node string) bool { return !s.suspect(node) }) {
			break
		}
		select {
		case <-hedge.C:
			if len(unasked) > 0 || time.Since(started) > grace {
				for _, node := range waiting {
					s.blame(node)
				}
			}
			askMore(1)
		case f := <-results:
			waiting = slices.DeleteFunc(waiting, func(node string) bool { return node == f.node })
			switch {
			case f.err == nil:
				stripe := f.header.Stripe()
				if stripes[stripe] == nil {
					stripes[stripe] = map[int][]byte{}
				}
				stripes[stripe][f.header.Index], traces = f.part, true
				lacking := stripe.Data - len(stripes[stripe])
				if lacking == 0 {
					data, err := join(key, stripe, stripes[stripe])
					return data, stripe, err
				}
				askMore(lacking - len(waiting))
			case errors.Is(f.err, store.ErrNotFound):
				absent++
				askMore(2 * absent)
			case errors.Is(f.err, store.ErrDamaged):
				traces = true
				askMore(1)
			default:
				failure = cmp.Or(failure, f.err)
				askMore(1)
			}
		}
	}
	switch {
	case !traces && len(nodes)-absent <= spare && absent > 0:
		return nil, shard.Header{}, fmt.Errorf("%s: %w", key, store.ErrNotFound)
	case failure != nil:
		return nil, shard.Header{}, fmt.Errorf("get %s: %w", key, failure)
	}
	return nil, shard.Header{}, fmt.Errorf("%s is %w: too few of its shards are left", key, store.ErrDamaged)
}

// Has implements store.Store. It asks only the members that a write would go to.
func (s *Store) Has(ctx context.Context, class store.Class, keys []string) ([]bool, error) {
	data, need := s.config.geometry(class)
	asked := map[string][]int{}
	var nodes []string
	for i, key := range keys {
		ranked := s.rank(key, s.config.staying())
		for _, node := range ranked[:min(len(ranked), data+s.config.Parity)] {
			if asked[node] == nil {
				nodes = append(nodes, node)
			}
			asked[node] = append(asked[node], i)
		}
	}
	answers, _ := gather(ctx, s, nodes, min(len(nodes)-1, s.config.Parity), func(ctx context.Context, node string) ([]bool, error) {
		request := shard.Keys{Scope: s.scope()}
		for _, i := range asked[node] {
			request.Keys = append(request.Keys, keys[i])
		}
		return ask(ctx, s, node, shard.Has, request)
	})
	found, holders := make([]bool, len(keys)), make([]int, len(keys))
	for node, answer := range answers {
		for j, i := range asked[node] {
			if j < len(answer) && answer[j] {
				// Fewer may be what a write left that was cut short.
				holders[i]++
				found[i] = holders[i] >= need
			}
		}
	}
	return found, ctx.Err()
}
