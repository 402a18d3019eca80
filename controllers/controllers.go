// Package controllers places volumes, repairs them and frees them, binds their
// claims, follows their VMs, watches the nodes' health and drains, and issues
// their certificates. It never decides who is primary or in sync: volumes keep
// serving and failing over while it is down.
package controllers

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"github.com/go-logr/logr"
	"golang.org/x/sync/errgroup"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/events"
	"k8s.io/client-go/util/workqueue"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/config"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	metricsserver "sigs.k8s.io/controller-runtime/pkg/metrics/server"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// +kubebuilder:rbac:groups=storage.godwit.io,resources=replicatedvolumes,verbs=get;list;watch;patch
// +kubebuilder:rbac:groups=storage.godwit.io,resources=replicatedvolumes/status;storagenodes/status,verbs=patch
// +kubebuilder:rbac:groups=storage.godwit.io,resources=storagenodes,verbs=get;list;watch
// +kubebuilder:rbac:groups=storage.godwit.io,resources=volumetombstones,verbs=get;list;watch;create;delete
// +kubebuilder:rbac:groups=storage.godwit.io,resources=retainedvolumes,verbs=get;list;watch;create;patch;delete
// +kubebuilder:rbac:groups=events.k8s.io,resources=events,verbs=create;patch
// +kubebuilder:rbac:groups=coordination.k8s.io,namespace=godwit-system,resources=leases,verbs=get;list;watch;create;update
// +kubebuilder:rbac:groups="",namespace=godwit-system,resources=secrets,verbs=create;get
// +kubebuilder:rbac:groups="",namespace=godwit-system,resources=secrets,resourceNames=godwit-endpoints,verbs=patch
// +kubebuilder:rbac:groups="",namespace=godwit-system,resources=secrets,resourceNames=godwit-ca,verbs=get;list;watch;patch

// Options configures the controller.
type Options struct {
	// Namespace holds the leases and the certificate authority.
	Namespace string
	// ReplaceAfter is how long a node may be away before its copies are replaced.
	ReplaceAfter time.Duration
	// OvercommitPercent and SpaceWarningPercent apply to the nodes that set none of
	// their own. Zero means no limit, and the default level.
	OvercommitPercent, SpaceWarningPercent int32
	// Image is the godwit image that the pods which hold up a drain run. If it is
	// empty, no drain is held up.
	Image string
	// MetricsAddress and ProbeAddress are HOST:PORT to listen on, or empty for off.
	MetricsAddress, ProbeAddress string
	// GatewayAddress is the HOST:PORT to serve other sites on, or empty for off.
	GatewayAddress string
	// Portal is the HTTPS port for guests, exports and imports.
	Portal PortalOptions
	// Log must not be nil.
	Log *slog.Logger
}

// Run reconciles whenever this process is the leader, until ctx ends. An outage
// of the API server costs it the leadership for a while and nothing more.
func Run(ctx context.Context, restConfig *rest.Config, o Options) error {
	ctx = logr.NewContext(ctx, logr.FromSlogHandler(o.Log.Handler()))
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return serveMetrics(ctx, o.MetricsAddress) })
	group.Go(func() error { return serveProbes(ctx, o.ProbeAddress) })
	group.Go(func() error { return serveGateway(ctx, restConfig, o) })
	group.Go(func() error { return servePortal(ctx, restConfig, o) })
	group.Go(func() error {
		return lead(ctx, restConfig, o, func(ctx context.Context) error { return runTerm(ctx, restConfig, o) })
	})
	return group.Wait()
}

// term is what the reconcilers share during one spell as leader. Caches and
// timers start afresh with each, so none of them spans an outage.
type term struct {
	Options
	// cached reads from the informers, which may lag. live reads from the server.
	cached client.Reader
	live   client.Client
	events events.EventRecorder
	heard  *heartbeats
	agents *call.Client
	guests rest.Interface
	// guestTurns has the VMs that a checkpoint is freezing or thawing.
	guestTurns sync.Map
}

func runTerm(ctx context.Context, restConfig *rest.Config, o Options) error {
	live, err := kubeapi.NewClient(restConfig)
	if err != nil {
		return err
	}
	mgr, err := manager.New(restConfig, manager.Options{
		Scheme:         live.Scheme(),
		MapperProvider: func(*rest.Config, *http.Client) (meta.RESTMapper, error) { return live.RESTMapper(), nil },
		Logger:         logr.FromSlogHandler(o.Log.Handler()),
		Metrics:        metricsserver.Options{BindAddress: "0"},
		Controller:     config.Controller{SkipNameValidation: new(true), ReconciliationTimeout: 30 * time.Second},
		Cache:          cacheOptions(o.Namespace),
	})
	if err != nil {
		return fmt.Errorf("create manager: %w", err)
	}
	t := &term{Options: o, cached: mgr.GetCache(), live: live, events: mgr.GetEventRecorder("godwit-controller"), heard: newHeartbeats(time.Now())}
	t.agents = kubeapi.AgentClient(live, o.Namespace)
	defer t.agents.Close()
	if t.guests, err = newGuestClient(restConfig); err != nil {
		return fmt.Errorf("create KubeVirt's client: %w", err)
	}
	err = errors.Join(addIndexes(ctx, mgr.GetFieldIndexer()),
		watchClaims(mgr, t), watchMachines(mgr, t), watchProfiles(mgr, t), watchDrains(mgr, t),
		watchAccesses(mgr, t), watchGuestHistories(mgr, t), watchTransfers(mgr, t),
		watchVolumes(mgr, t), watchNodes(mgr, t), watchCertificates(mgr, t), watchTombstones(mgr, t), watchRetained(mgr, t),
		watchSchedules(mgr, t), watchRestores(mgr, t), watchStrategies(mgr, t),
		watchDamage(mgr, t), watchVerifications(mgr, t),
		watchSites(mgr, t), watchMigrations(mgr, t), publishMetrics(mgr, t),
		watchAttachments(mgr, t), watchCheckpoints(ctx, mgr, t), watchMirrors(mgr, t), watchRepositories(mgr, t))
	if err != nil {
		return fmt.Errorf("set up reconcilers: %w", err)
	}
	return mgr.Start(ctx)
}

// workers returns options for n concurrent reconciles. The default back-off
// grows to a quarter of an hour, far too long to leave a volume degraded.
func workers(n int) controller.Options {
	return controller.Options{
		MaxConcurrentReconciles: n,
		RateLimiter:             workqueue.NewTypedItemExponentialFailureRateLimiter[reconcile.Request](20*time.Millisecond, 5*time.Second),
	}
}

// errStale means that a decision rested on a cached object that has since changed.
var errStale = errors.New("the cache is behind")

// conclude ends a reconcile, to be repeated after recheck unless that is zero.
// Losing a race with another writer is routine and is not logged as an error.
func conclude(recheck time.Duration, err error) (reconcile.Result, error) {
	switch {
	case errors.Is(err, errStale), apierrors.IsConflict(err), apierrors.IsAlreadyExists(err):
		return reconcile.Result{RequeueAfter: 100 * time.Millisecond}, nil
	case err != nil:
		return reconcile.Result{}, err
	}
	return reconcile.Result{RequeueAfter: recheck}, nil
}

// confirm fails with errStale unless the server holds this very version of the
// object. It comes before any step that a guarded write to the object cannot cover.
func (t *term) confirm(ctx context.Context, object client.Object) error {
	stored, _ := object.DeepCopyObject().(client.Object)
	err := t.live.Get(ctx, client.ObjectKeyFromObject(object), stored)
	if apierrors.IsNotFound(err) || (err == nil && stored.GetResourceVersion() != object.GetResourceVersion()) {
		return errStale
	}
	return err
}

// remove deletes this very version of the object.
func (t *term) remove(ctx context.Context, object client.Object) error {
	guard := client.Preconditions{UID: new(object.GetUID()), ResourceVersion: new(object.GetResourceVersion())}
	return client.IgnoreNotFound(t.live.Delete(ctx, object, guard))
}
