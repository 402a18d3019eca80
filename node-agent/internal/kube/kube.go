// Package kube connects the engine to the Kubernetes API server. It is the only
// package of the agent that imports Kubernetes.
//
// Nothing here fails for good: during an outage the engine keeps its last
// assignments and every loop keeps trying, at a pace that notices the server's
// return within a second.
package kube

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/validation"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/pki"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
)

// +kubebuilder:rbac:groups=storage.godwit.io,resources=replicatedvolumes;volumetombstones,verbs=get;list;watch
// +kubebuilder:rbac:groups=storage.godwit.io,resources=storagenodes,verbs=get;list;watch;create
// +kubebuilder:rbac:groups=storage.godwit.io,resources=replicatedvolumes/status;storagenodes/status;volumetombstones/status,verbs=patch
// +kubebuilder:rbac:groups="",resources=nodes,verbs=get
// +kubebuilder:rbac:groups="",namespace=godwit-system,resources=secrets,resourceNames=godwit-endpoints,verbs=list;watch
// +kubebuilder:rbac:groups=coordination.k8s.io,namespace=godwit-system,resources=leases,verbs=create;patch

const (
	// requestTimeout keeps one hung request from stalling its loop.
	requestTimeout = 10 * time.Second
	retryPause     = 250 * time.Millisecond
)

// Engine is what a Cluster drives.
type Engine interface {
	SetAddresses(map[string]string)
	Assign(engine.Assignment)
	Forget(engine.VolumeID)
	Free(engine.VolumeID) error
	Usage() engine.Usage
}

// Options describe the agent to the cluster.
type Options struct {
	// Kubeconfig is a path, or empty to look in the usual places.
	Kubeconfig string
	// Namespace holds the agent's lease.
	Namespace string
	Node      string
	// Address is where peers reach this agent.
	Address string
	// Zone, if empty, is taken from the Node's label.
	Zone string
	// Identity must be loaded before Run, which then owns it.
	Identity *pki.Identity
	Log      *slog.Logger
}

// Cluster implements engine.Cluster.
type Cluster struct {
	Options
	api      client.WithWatch
	engine   Engine // set by Run before it starts anything that uses it
	warnings rate.Sometimes

	reportQueue    *queue[engine.VolumeID]
	tombstoneQueue *queue[string]
	nodeChanged    chan struct{}
	pairsChanged   chan struct{}
	// swaps holds a token for each swap in flight.
	swaps chan struct{}
	// volumesKnown is closed once the engine has been told of every volume.
	volumesKnown chan struct{}

	// assigning is held from noting a version of a volume until the engine has it.
	assigning sync.Mutex
	// mu is never held while calling the engine, which may call Report.
	mu sync.Mutex
	// volumes holds the last version seen of each assigned volume. An object is
	// never changed once it is here.
	volumes map[engine.VolumeID]*v1alpha1.ReplicatedVolume
	ids     map[types.UID]engine.VolumeID
	reports map[engine.VolumeID]engine.Report
	// self is the last version seen of this agent's StorageNode, or nil.
	self      *v1alpha1.StorageNode
	addresses map[string]string
	endpoints map[string][]byte
	catalog   catalog
}

// New returns a Cluster. It does not contact the API server.
func New(o Options) (*Cluster, error) {
	for _, name := range []string{o.Node, kubeapi.LeaseName(o.Node)} {
		if problems := validation.IsDNS1123Subdomain(name); len(problems) > 0 {
			return nil, fmt.Errorf("node name %q: %s", o.Node, strings.Join(problems, "; "))
		}
	}
	config, _, err := kubeapi.LoadConfig(o.Kubeconfig)
	if err != nil {
		return nil, err
	}
	api, err := kubeapi.NewClient(config)
	if err != nil {
		return nil, fmt.Errorf("create API client: %w", err)
	}
	return newCluster(api, o), nil
}

func newCluster(api client.WithWatch, o Options) *Cluster {
	return &Cluster{
		Options:        o,
		api:            api,
		warnings:       rate.Sometimes{First: 3, Interval: 10 * time.Second},
		reportQueue:    newQueue[engine.VolumeID](),
		tombstoneQueue: newQueue[string](),
		nodeChanged:    make(chan struct{}, 1),
		pairsChanged:   make(chan struct{}, 1),
		swaps:          make(chan struct{}, swapsMax),
		volumesKnown:   make(chan struct{}),
		volumes:        map[engine.VolumeID]*v1alpha1.ReplicatedVolume{},
		ids:            map[types.UID]engine.VolumeID{},
		reports:        map[engine.VolumeID]engine.Report{},
		catalog:        newCatalog(),
	}
}

// Run keeps the engine and the API server informed of each other until ctx ends.
// Call it once.
func (c *Cluster) Run(ctx context.Context, e Engine) {
	c.engine = e
	var loops sync.WaitGroup
	defer loops.Wait()
	loops.Go(func() { c.followVolumes(ctx) })
	loops.Go(func() { c.followNodes(ctx) })
	loops.Go(func() { c.followEndpoints(ctx) })
	loops.Go(func() { c.publishNode(ctx) })
	loops.Go(func() { c.reportQueue.run(ctx, 4, c.storeReport, c.warner(ctx, "report a copy")) })
	loops.Go(func() { c.catalog.reports.run(ctx, 1, c.storeIndexed, c.warner(ctx, "report an index")) })
	select {
	case <-ctx.Done():
		c.tombstoneQueue.ShutDown()
		return
	case <-c.volumesKnown:
	}
	// Until now, a volume that still needs its copy would have looked deleted, and
	// a ready node would have turned clients away.
	loops.Go(func() { c.renewLease(ctx) })
	loops.Go(func() { c.followTombstones(ctx) })
	loops.Go(func() { c.publishCatalog(ctx) })
	loops.Go(func() { c.tombstoneQueue.run(ctx, 2, c.obey, c.warner(ctx, "free a copy")) })
}

// warner returns a function that logs a loop's failures, sparingly. Losing a
// race with another writer is routine.
func (c *Cluster) warner(ctx context.Context, task string) func(error) {
	return func(err error) {
		if err != nil && ctx.Err() == nil && !apierrors.IsConflict(err) && !apierrors.IsAlreadyExists(err) {
			c.warnings.Do(func() { c.Log.Warn("cannot "+task+"; retrying", "error", err) })
		}
	}
}
