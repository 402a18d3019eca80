// Package repository stores checkpoints: compressed, content-addressed chunks
// under trees that share what has not changed. It needs no lock and no clock, so
// any number of processes and clusters may use one store. docs/internals/checkpoints.md has
// the layout, and the argument for the order of the steps here.
package repository

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/repository/s3"
	"github.com/godwit-storage/godwit/internal/repository/store"
	"github.com/godwit-storage/godwit/internal/repository/striped"
)

// ChunkSize is the unit in which images are stored.
const ChunkSize = 256 << 10

// Any other error means that the store cannot be reached, or a bug.
var (
	// ErrNotFound means that the checkpoint was never stored, or is deleted.
	ErrNotFound = store.ErrNotFound
	// ErrDamaged means that something stored is missing or corrupt.
	ErrDamaged = store.ErrDamaged
	// ErrFull means that the store has no room.
	ErrFull = store.ErrFull
)

// Config says how to reach a repository. It has one of S3 and Nodes.
type Config struct {
	// Cluster tells this cluster's uploads and holds from another's.
	Cluster string          `json:"cluster"`
	S3      *s3.Config      `json:"s3,omitempty"`
	Nodes   *striped.Config `json:"nodes,omitempty"`
}

// Repository is safe for concurrent use.
type Repository struct {
	store   store.Store
	cluster string
	nodes   *cache[cacheKey, *node]
	notices *cache[string, map[ref]bool]
	// inFlight bounds the requests that one step makes at once.
	inFlight int
	// pageRefs is how many objects one notice names.
	pageRefs int
}

// Open does no I/O.
func Open(config Config, agents *call.Client) (*Repository, error) {
	var s store.Store
	var err error
	switch {
	case config.S3 != nil:
		s, err = s3.Open(*config.S3)
	case config.Nodes != nil:
		s, err = striped.Open(*config.Nodes, agents)
	default:
		err = errors.New("its kind of store is unknown to this release: upgrade Godwit")
	}
	if err == nil {
		err = checkNames(config.Cluster)
	}
	if err != nil {
		return nil, fmt.Errorf("open repository: %w", err)
	}
	return New(s, config.Cluster), nil
}

// New returns the repository in a store.
func New(s store.Store, cluster string) *Repository {
	return &Repository{
		store: s, cluster: cluster, inFlight: 16, pageRefs: 1000,
		nodes: newCache[cacheKey, *node](2048), notices: newCache[string, map[ref]bool](2 * pagesPerRound),
	}
}

// strict returns a view for the collector and the scrub, which must not overlook anything.
func (r *Repository) strict() *Repository {
	strict := *r
	strict.store = r.store.Strict()
	return &strict
}

// The kinds of object. A key is KIND/NAMESPACE/NAME, and a name's parts are joined by dots.
const (
	kindChunk     = "chunks"
	kindManifest  = "manifests"
	kindTombstone = "deleted"
	kindClaim     = "claims"
	kindHold      = "holds"
	kindDamage    = "damaged"
	kindHints     = "hints"
	kindFlag      = "flags"
	kindNotice    = "notices"

	// namespacesPrefix lists the namespaces that have ever begun an upload.
	namespacesPrefix = "namespaces/"
)

// Unrepairable is the prefix of objects that must not come back once they are deleted.
const Unrepairable = kindFlag + "/"

func key(kind, namespace string, parts ...string) string {
	return kind + "/" + namespace + "/" + strings.Join(parts, ".")
}

// partsOf splits a key's name, and pads it so that the first few parts exist.
func partsOf(key string) []string {
	return append(strings.Split(key[strings.LastIndexByte(key, '/')+1:], "."), "", "", "", "")
}

var namePattern = regexp.MustCompile(`^[a-z0-9][a-z0-9-]{0,62}$`)

func checkNames(names ...string) error {
	for _, name := range names {
		if !namePattern.MatchString(name) {
			return fmt.Errorf("%q is not a namespace or an ID: it must be up to 63 of a-z, 0-9 and -", name)
		}
	}
	return nil
}

func (r *Repository) keys(ctx context.Context, prefix string) (keys []string, err error) {
	for entry, err := range r.store.List(ctx, prefix) {
		if err != nil {
			return nil, err
		}
		keys = append(keys, entry.Key)
	}
	return keys, nil
}

// names returns what follows prefix in each key under it.
func (r *Repository) names(ctx context.Context, prefix string) ([]string, error) {
	keys, err := r.keys(ctx, prefix)
	for i := range keys {
		keys[i] = strings.TrimPrefix(keys[i], prefix)
	}
	return keys, err
}

// exists is for objects that say all by being there, even damaged.
func (r *Repository) exists(ctx context.Context, key string) (bool, error) {
	_, err := r.store.Get(ctx, key)
	if err == nil || errors.Is(err, ErrDamaged) {
		return true, nil
	}
	return false, ignore(err, ErrNotFound)
}

func ignore(err error, kinds ...error) error {
	for _, kind := range kinds {
		if errors.Is(err, kind) {
			return nil
		}
	}
	return err
}

// each calls do for 0 to n-1, several at once, until one fails.
func (r *Repository) each(ctx context.Context, n int, do func(ctx context.Context, i int) error) error {
	if n == 1 {
		return do(ctx, 0)
	}
	group, inner := errgroup.WithContext(ctx)
	group.SetLimit(r.inFlight)
	for i := 0; i < n && inner.Err() == nil; i++ {
		group.Go(func() error { return do(inner, i) })
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return ctx.Err()
}

// Namespaces lists those that have used the repository.
func (r *Repository) Namespaces(ctx context.Context) ([]string, error) {
	return r.names(ctx, namespacesPrefix)
}

// Check finds out whether the store can be read and has a format that is known, and
// if asked or the store is new, whether it can be written.
func (r *Repository) Check(ctx context.Context, write bool) error {
	const formatKey = "format"
	err := r.getRecord(ctx, formatKey, &struct{}{})
	if (err == nil && !write) || ignore(err, ErrNotFound, ErrDamaged) != nil {
		return err
	}
	return r.store.Put(ctx, marker(formatKey, store.Plain))
}
