package blockindex

import (
	"context"
	"errors"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/dedup"
	"github.com/godwit-storage/godwit/node-agent/internal/fingerprint"
)

const (
	neighbourTimeout = 10 * time.Second
	// shunFor is how long a node that has failed is not asked.
	shunFor = time.Minute
)

// library is the whole site's index, as one migration may use it.
type library struct {
	service         *Service
	site, namespace string

	mu sync.Mutex
	// holdings has the images that were found in. A place's Image is an index, plus one.
	holdings []holding
	numbers  map[holding]int
	failed   map[string]time.Time
}

type holding struct{ node, key string }

// Library returns what may be used for a volume that a RemoteSite sends to a
// namespace. No other image is searched, so nothing can be learnt of one.
func (s *Service) Library(site, namespace string) dedup.Library {
	return &library{service: s, site: site, namespace: namespace, numbers: map[holding]int{}, failed: map[string]time.Time{}}
}

// scope returns the keys of the images that may be used, by node.
func (l *library) scope() map[string][]string {
	catalog, _, _ := l.service.current()
	keys := map[string][]string{}
	for _, image := range catalog.Images {
		shared := image.Name != "" && slices.Contains(catalog.Shared[l.site], image.Namespace+"/"+image.Name)
		if image.Node != "" && (image.Namespace == l.namespace || shared) {
			keys[image.Node] = append(keys[image.Node], image.Key)
		}
	}
	return keys
}

func (l *library) TempDir() string {
	_ = os.MkdirAll(l.service.Dir, 0o700) // its user does without
	return l.service.Dir
}

func (l *library) pool() Pool {
	l.service.mu.Lock()
	defer l.service.mu.Unlock()
	return l.service.pool
}

func (l *library) Reserve(bytes int64) bool {
	pool := l.pool()
	if pool == nil || !hasRoom(pool) {
		return false
	}
	pool.Charge(bytes)
	return true
}

func (l *library) Release(bytes int64) {
	if bytes > 0 {
		l.pool().Charge(-bytes)
	}
}

// Find asks this node, and then all of its neighbours at once for the rest.
func (l *library) Find(ctx context.Context, prints []fingerprint.Print) []dedup.Place {
	places, scope, self := make([]dedup.Place, len(prints)), l.scope(), l.service.Node
	asked, packed := unplaced(prints, places)
	l.note(places, asked, self, scope[self], l.service.find(ctx, question{scope[self], packed}))
	delete(scope, self)
	if asked, packed = unplaced(prints, places); len(asked) == 0 {
		return places
	}
	var neighbours sync.WaitGroup
	for node, keys := range scope {
		neighbours.Go(func() {
			l.ask(ctx, node, func(ctx context.Context) error {
				a, err := findCall.Call(ctx, l.service.Peers, node, question{keys, packed})
				if err == nil && (len(a.Keys) != len(asked) || len(a.Offsets) != len(asked) || slices.Max(a.Keys) >= len(keys)) {
					err = errors.New("its answer does not fit the question")
				}
				if err == nil {
					l.note(places, asked, node, keys, a)
				}
				return err
			})
		})
	}
	neighbours.Wait()
	return places
}

func unplaced(prints []fingerprint.Print, places []dedup.Place) (indexes []int, packed []byte) {
	for i, p := range prints {
		if places[i].Image == 0 {
			indexes, packed = append(indexes, i), append(packed, p[:]...)
		}
	}
	return indexes, packed
}

func (l *library) note(places []dedup.Place, asked []int, node string, keys []string, a answer) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i, at := range asked {
		if a.Keys[i] < 0 || places[at].Image != 0 {
			continue
		}
		h := holding{node, keys[a.Keys[i]]}
		if l.numbers[h] == 0 {
			l.holdings = append(l.holdings, h)
			l.numbers[h] = len(l.holdings)
		}
		places[at] = dedup.Place{Image: l.numbers[h], Offset: a.Offsets[i]}
	}
}

func (l *library) ask(ctx context.Context, node string, try func(context.Context) error) {
	l.mu.Lock()
	shunned := time.Since(l.failed[node]) < shunFor
	l.mu.Unlock()
	if shunned {
		return
	}
	limited, cancel := context.WithTimeout(ctx, neighbourTimeout)
	defer cancel()
	if err := try(limited); err != nil && ctx.Err() == nil {
		l.service.Log.Warn("a migration does without a node's blocks for a while", "node", node, "error", err)
		l.mu.Lock()
		defer l.mu.Unlock()
		l.failed[node] = time.Now()
	}
}

// errand is what one node is to read, and where each unit goes.
type errand struct {
	runs    []run
	indexes []int
}

func (l *library) Read(ctx context.Context, places []dedup.Place, units []byte) {
	errands := map[string]*errand{}
	l.mu.Lock()
	for i, place := range places {
		h := l.holdings[place.Image-1]
		e := errands[h.node]
		if e == nil {
			e = &errand{}
			errands[h.node] = e
		}
		if last := len(e.runs) - 1; last < 0 || e.runs[last].Key != h.key || e.runs[last].Offset+int64(e.runs[last].Units*unitSize) != place.Offset {
			e.runs = append(e.runs, run{Key: h.key, Offset: place.Offset})
		}
		e.runs[len(e.runs)-1].Units++
		e.indexes = append(e.indexes, i)
	}
	l.mu.Unlock()

	var nodes sync.WaitGroup
	for node, e := range errands {
		nodes.Go(func() {
			read := units
			if len(errands) > 1 {
				read = make([]byte, len(e.indexes)*unitSize)
			}
			if node == l.service.Node {
				l.service.read(ctx, e.runs, read)
			} else {
				l.ask(ctx, node, func(ctx context.Context) error { return readCall.Call(ctx, l.service.Peers, node, e.runs, read) })
			}
			for i := 0; len(errands) > 1 && i < len(e.indexes); i++ {
				copy(units[e.indexes[i]*unitSize:], read[i*unitSize:][:unitSize])
			}
		})
	}
	nodes.Wait()
}
