// Package engine runs a node's volumes with real goroutines, clocks, disks and
// links. It knows nothing of Kubernetes: it is told of volumes through Assign, and
// reaches the API server through Cluster. All methods are safe for concurrent use.
package engine

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/google/uuid"
	"golang.org/x/time/rate"

	"github.com/godwit-storage/godwit/internal/pki"
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	"github.com/godwit-storage/godwit/node-agent/internal/link"
	"github.com/godwit-storage/godwit/node-agent/internal/replication"
	"github.com/godwit-storage/godwit/node-agent/internal/throttle"
	"github.com/godwit-storage/godwit/node-agent/internal/wire"
)

const (
	// drainTime is how long a stopping engine waits for its clients' writes to be synced.
	drainTime = 3 * time.Second
	// farewellTime lets the last messages of a stopping engine leave.
	farewellTime = 100 * time.Millisecond
)

// Options describe an Engine.
type Options struct {
	Node    string
	DataDir string
	// Capacity limits the pool, in bytes. With zero only the file system does.
	Capacity      int64
	MapCacheBytes int64
	// CatchUpBytesPerSecond limits what this node sends to copies outside the
	// in-sync set. Zero means no limit.
	CatchUpBytesPerSecond int64
	Credentials           pki.Credentials
	Cluster               Cluster
	// Duties may be nil.
	Duties Duties
	Log    *slog.Logger
}

// Engine serves every volume that it is told of, and stores those placed on its node.
type Engine struct {
	options  Options
	data     *dataDir
	mesh     *link.Mesh
	started  time.Time
	throttle *rate.Limiter
	workers  map[host.Class]*workers
	loops    sync.WaitGroup

	mu       sync.RWMutex
	stopping bool
	volumes  map[uuid.UUID]Assignment
	exports  map[string]uuid.UUID
	// assigned is closed and replaced whenever an export appears.
	assigned chan struct{}
	// runners has a volume only while the node has something to do for it.
	runners map[uuid.UUID]*runner
	links   map[replication.Node]*link.Link
	wanted  map[replication.Node]int
	// limiters has a volume from when it is first opened until it is forgotten.
	limiters map[uuid.UUID]*throttle.Limiter
}

// New locks the data folder and returns an engine with no volumes. Call Run next.
func New(o Options) (*Engine, error) {
	data, err := openDataDir(o)
	if err != nil {
		return nil, err
	}
	e := &Engine{
		options: o, data: data, started: time.Now(),
		throttle: rate.NewLimiter(rate.Inf, partBytes),
		workers:  map[host.Class]*workers{host.Reading: newWorkers(64), host.Opening: newWorkers(8), host.Upkeep: newWorkers(2)},
		volumes:  map[uuid.UUID]Assignment{}, exports: map[string]uuid.UUID{}, assigned: make(chan struct{}),
		runners: map[uuid.UUID]*runner{}, links: map[replication.Node]*link.Link{}, wanted: map[replication.Node]int{},
		limiters: map[uuid.UUID]*throttle.Limiter{},
	}
	if o.CatchUpBytesPerSecond > 0 {
		e.throttle.SetLimit(rate.Limit(o.CatchUpBytesPerSecond))
	}
	e.mesh = link.NewMesh(link.Options{
		Node: o.Node, Credentials: o.Credentials, Handler: switchboard{e}, Log: o.Log,
		Protocol: link.Protocol{Oldest: wire.Oldest, Newest: wire.Newest},
	})
	return e, nil
}

// Run serves peers until ctx ends. It then hands over the volumes that it leads,
// closes its copies and unlocks the data folder.
func (e *Engine) Run(ctx context.Context, peers net.Listener) error {
	meshCtx, stopMesh := context.WithCancel(context.WithoutCancel(ctx))
	served := make(chan error, 1)
	go func() { served <- e.mesh.Serve(meshCtx, peers) }()
	select {
	case <-ctx.Done():
	case err := <-served:
		served <- err
	}

	e.mu.Lock()
	e.stopping = true
	for id := range e.limiters {
		e.limitLocked(id)
	}
	for _, r := range e.runners {
		r.do(r.stop)
	}
	e.mu.Unlock()
	e.loops.Wait()
	time.Sleep(farewellTime)
	stopMesh()
	err := <-served
	for _, w := range e.workers {
		w.close()
	}
	return errors.Join(err, e.data.close())
}

// SetAddresses tells where the other nodes listen.
func (e *Engine) SetAddresses(addresses map[string]string) { e.mesh.SetAddresses(addresses) }

// Pool is the node's space, for what shares it with the copies.
func (e *Engine) Pool() *blocklog.Pool { return e.data.home.Pool }

// Usage describes the node's pool.
func (e *Engine) Usage() (u Usage) {
	u.Capacity, u.Used, u.Free = e.data.home.Pool.Usage()
	return u
}

func (id VolumeID) parse() (uuid.UUID, error) {
	parsed, err := uuid.Parse(string(id))
	if err != nil || parsed.String() != string(id) {
		return uuid.Nil, fmt.Errorf("volume ID %q is not a UUID", id)
	}
	return parsed, nil
}

// Assign gives the newest word on a volume. It does not block.
func (e *Engine) Assign(a Assignment) {
	id, err := a.ID.parse()
	if err != nil {
		e.options.Log.Error("volume ignored", "volume", a.Export, "error", err)
		return
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	before := e.volumes[id]
	a.Config = before.Config.Merge(a.Config)
	e.volumes[id] = a
	e.limitLocked(id)
	if before.Export != a.Export {
		e.unexportLocked(before.Export, id)
		e.exports[a.Export] = id
		close(e.assigned)
		e.assigned = make(chan struct{})
	}
	if r := e.runners[id]; r != nil {
		r.configure(a.Config)
	} else if a.Config.Placed(replication.Node(e.options.Node)) {
		e.runnerLocked(id)
	}
}

func (e *Engine) unexportLocked(name string, id uuid.UUID) {
	if e.exports[name] == id {
		delete(e.exports, name)
	}
}

// Forget stops serving a volume, and keeps its data.
func (e *Engine) Forget(volume VolumeID) {
	id, err := volume.parse()
	if err != nil {
		return // it was never assigned
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.unexportLocked(e.volumes[id].Export, id)
	delete(e.volumes, id)
	if r := e.runners[id]; r != nil {
		r.configure(replication.Config{})
		r.do(func() { r.host.Detach(blockio.ErrShutdown) })
	} else {
		e.data.discardLedger(id)
	}
	// After the detachment, so that the requests which this lets go are failed.
	e.limitLocked(id)
	delete(e.limiters, id)
}

// Free deletes this node's copy of a volume, if it has one. No new copy is made
// until the node has left the volume's placements and returned to them.
func (e *Engine) Free(volume VolumeID) error {
	id, err := volume.parse()
	if err != nil {
		return err
	}
	done := make(chan error, 1)
	e.mu.Lock()
	if r := e.runnerLocked(id); r != nil {
		r.do(func() { r.host.Free(func(err error) { done <- err }) })
	} else {
		done <- blockio.ErrShutdown
	}
	e.mu.Unlock()
	return <-done
}

// runnerLocked returns a volume's runner, or nil if the engine is stopping.
func (e *Engine) runnerLocked(id uuid.UUID) *runner {
	if e.stopping {
		return nil
	}
	r := e.runners[id]
	if r == nil {
		r = newRunner(e, id, e.volumes[id].Export)
		e.runners[id] = r
		r.configure(e.volumes[id].Config)
		for _, l := range e.links {
			r.do(func() { r.linkUp(l) })
		}
		e.loops.Go(r.loop)
	}
	return r
}

// retire removes a runner that has nothing left to do, unless more has come.
func (e *Engine) retire(r *runner) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	if !e.stopping && e.volumes[r.id].Config.Placed(r.host.Node) || !r.mailbox.closeIfEmpty() {
		return false
	}
	delete(e.runners, r.id)
	if _, assigned := e.volumes[r.id]; !assigned {
		e.data.discardLedger(r.id)
	}
	return true
}

// want replaces one volume's part in the set of nodes to keep links to.
func (e *Engine) want(before, now []replication.Node) {
	e.mu.Lock()
	defer e.mu.Unlock()
	changed := false
	for _, node := range now {
		e.wanted[node]++
		changed = changed || e.wanted[node] == 1
	}
	for _, node := range before {
		if e.wanted[node]--; e.wanted[node] == 0 {
			delete(e.wanted, node)
			changed = true
		}
	}
	if !changed {
		return
	}
	names := make([]string, 0, len(e.wanted))
	for node := range e.wanted {
		names = append(names, string(node))
	}
	e.mesh.SetWanted(names)
}

// Names lists the exports.
func (e *Engine) Names() []string {
	e.mu.RLock()
	defer e.mu.RUnlock()
	return slices.Sorted(maps.Keys(e.exports))
}
