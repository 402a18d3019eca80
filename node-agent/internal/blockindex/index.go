// Package blockindex knows where a site already has a block, so that a migration
// need not bring it. Each node indexes the volumes that it leads and its share of
// the checkpoints, in the background, and answers for them.
//
// The index is only a hint. Whoever uses a block hashes it again, so nothing here
// is synced, and what cannot be read is made anew.
package blockindex

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/diskimage"
	"github.com/godwit-storage/godwit/internal/repository"
	"github.com/godwit-storage/godwit/node-agent/internal/fingerprint"
)

const (
	// cacheBytes holds the hooks of 2 TiB.
	cacheBytes = 128 << 20
	retryAfter = 30 * time.Second
)

// Catalog is what the whole site indexes.
type Catalog struct {
	Images []Image
	// Shared lists, for each RemoteSite, the volumes that all of its migrations may use, as NAMESPACE/NAME.
	Shared map[string][]string
}

// Image is a volume, or a volume in a checkpoint.
type Image struct {
	// Key names its folder. A volume's is its ID.
	Key       string
	Namespace string
	// Name is a volume's. A checkpoint has none.
	Name string
	// Node answers for it. Keepers keep what they have indexed of it, as they may answer later.
	Node    string
	Keepers []string
	// Checkpoint is where a checkpoint is, and Family is equal for those of one volume.
	Checkpoint *agentapi.Source
	Family     string
}

// Pool is the space that the index shares with the volumes.
type Pool interface {
	Usage() (capacity, used, free int64)
	Charge(bytes int64)
}

// hasRoom leaves the last tenth of a pool to the volumes.
func hasRoom(pool Pool) bool {
	capacity, _, free := pool.Usage()
	return free >= capacity/10
}

// Options describe a Service.
type Options struct {
	Node, Dir  string
	Peers      *call.Client
	Repository func(name string) (*repository.Repository, error)
	// Stored returns an image in a repository, which follows changes of its nodes.
	Stored func(agentapi.Source) diskimage.Image
	// Indexed is told that the index has every write to a volume before an instant. It must not block.
	Indexed func(volumeID string, before time.Time)
	Log     *slog.Logger
}

// Service is a node's part of the index. It is safe for concurrent use.
type Service struct {
	Options
	searcher fingerprint.Searcher
	// turn is held while a zone is made, so that cost and memory do not grow with the number of volumes.
	turn chan struct{}
	pace pace

	mu sync.Mutex
	// pool is nil until the first catalog.
	pool    Pool
	catalog Catalog
	shelves map[string]*shelf
	// changed is closed and replaced with each catalog.
	changed chan struct{}
}

// New returns a service that indexes nothing yet. It does no I/O.
func New(o Options) *Service {
	return &Service{
		Options: o, searcher: fingerprint.Searcher{CacheBytes: cacheBytes}, turn: make(chan struct{}, 1), pace: gentle,
		changed: make(chan struct{}),
	}
}

// Run indexes what the latest catalog says, and forgets all else. It returns once ctx has ended.
func (s *Service) Run(ctx context.Context, pool Pool, catalogs <-chan Catalog) {
	var checkpoints sync.WaitGroup
	checkpoints.Go(func() { s.followCheckpoints(ctx) })
	defer checkpoints.Wait()
	for {
		select {
		case catalog := <-catalogs:
			s.adopt(ctx, pool, catalog)
		case <-ctx.Done():
			_, shelves, _ := s.current()
			for _, sh := range shelves {
				sh.close()
			}
			return
		}
	}
}

// current returns values that never change.
func (s *Service) current() (Catalog, map[string]*shelf, <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.catalog, s.shelves, s.changed
}

func (s *Service) adopt(ctx context.Context, pool Pool, catalog Catalog) {
	old, before, _ := s.current()
	if before != nil && reflect.DeepEqual(old, catalog) {
		return
	}
	shelves := map[string]*shelf{}
	for _, image := range catalog.Images {
		if slices.Contains(image.Keepers, s.Node) {
			if shelves[image.Key] = before[image.Key]; shelves[image.Key] == nil {
				shelves[image.Key] = openShelf(ctx, filepath.Join(s.Dir, image.Key), pool, s.Log)
			}
		}
	}
	s.mu.Lock()
	close(s.changed)
	s.pool, s.catalog, s.shelves, s.changed = pool, catalog, shelves, make(chan struct{})
	s.mu.Unlock()

	for key, sh := range before {
		if shelves[key] == nil {
			sh.close()
		}
	}
	entries, err := os.ReadDir(s.Dir)
	for _, e := range entries {
		// A name with a dot is that of a migration's file, for an instant.
		if shelves[e.Name()] == nil && (before == nil || !strings.HasPrefix(e.Name(), ".")) {
			err = errors.Join(err, os.RemoveAll(filepath.Join(s.Dir, e.Name())))
		}
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		s.Log.Warn("cannot remove an old index", "error", err)
	}
}

// both returns a context that ends with either.
func both(a, b context.Context) (context.Context, func()) {
	ctx, cancel := context.WithCancel(a)
	stop := context.AfterFunc(b, cancel)
	return ctx, func() { stop(); cancel() }
}
