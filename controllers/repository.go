package controllers

import (
	"context"
	"errors"
	"reflect"
	"sync"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/repository"
)

// +kubebuilder:rbac:groups=storage.godwit.io,resources=checkpointrepositories,verbs=get;list;watch;create;patch
// +kubebuilder:rbac:groups=storage.godwit.io,resources=volumecheckpoints,verbs=get;list;watch;create
// +kubebuilder:rbac:groups=storage.godwit.io,resources=checkpointrepositories/status;volumecheckpoints/status,verbs=patch
// +kubebuilder:rbac:groups="",resources=namespaces,verbs=get;list;watch

const (
	// repositoryRecheck is the time between looks at a store and at its credentials.
	repositoryRecheck = 5 * time.Second
	repositoryTimeout = 8 * time.Second
)

// repositoryReconciler tells the agents how to reach each CheckpointRepository,
// keeps its status, and starts its chores.
type repositoryReconciler struct {
	*term
	// chores run until lifetime ends, and each sends to finished.
	lifetime context.Context
	chores   sync.WaitGroup
	finished chan event.GenericEvent

	mu      sync.Mutex
	upkeeps map[string]*upkeep
}

func (r *repositoryReconciler) upkeepOf(repo *v1alpha1.CheckpointRepository) *upkeep {
	r.mu.Lock()
	defer r.mu.Unlock()
	u := r.upkeeps[repo.Name]
	if u == nil || u.uid != repo.UID {
		r.forgetLocked(repo.Name)
		u = newUpkeep(r.lifetime, repo.UID)
		r.upkeeps[repo.Name] = u
	}
	return u
}

func (r *repositoryReconciler) forget(name string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.forgetLocked(name)
}

func (r *repositoryReconciler) forgetLocked(name string) {
	if u := r.upkeeps[name]; u != nil {
		u.cancel()
		delete(r.upkeeps, name)
	}
}

func (r *repositoryReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	// What is published must not go back to what a cache remembers.
	repo := &v1alpha1.CheckpointRepository{}
	if err := r.live.Get(ctx, request.NamespacedName, repo); apierrors.IsNotFound(err) {
		return conclude(0, r.absent(ctx, request.Name))
	} else if err != nil {
		return conclude(0, err)
	}
	if before := repo.DeepCopy(); repo.DeletionTimestamp == nil && controllerutil.AddFinalizer(repo, kubeapi.Finalizer) {
		if err := kubeapi.Patch(ctx, r.live, before, repo); err != nil {
			return conclude(0, err)
		}
	}
	cluster, err := r.clusterID(ctx)
	if err != nil {
		return conclude(0, err)
	}
	before, u := repo.DeepCopy(), r.upkeepOf(repo)
	if repo.DeletionTimestamp != nil {
		if gone, err := r.finalize(ctx, repo, u, cluster); gone || err != nil {
			return conclude(0, err)
		}
	}

	look := r.lookAtBucket
	if repo.Spec.Nodes != nil {
		look = r.lookAtNodes
	}
	seen, err := look(ctx, repo, u, cluster)
	if err != nil {
		return conclude(0, err)
	}
	u.report(repo, seen)
	// The status goes first: it is what orders the epochs.
	if err := r.storeConditions(ctx, before, repo, before.Status.Conditions, repo.Status.Conditions); err != nil {
		return conclude(0, err)
	}
	recheck := repositoryRecheck
	if repo.Status.Epoch != before.Status.Epoch {
		recheck = choreGap // Nodes that refused the old epoch may take this one.
	}
	// With no members, an agent could only fail. With the last ones that it was told of, it can read.
	if seen.config == nil || (seen.config.Nodes != nil && len(seen.config.Nodes.Members) == 0) {
		return conclude(recheck, nil)
	}
	if err := r.publish(ctx, repo.Name, seen.config); err != nil {
		return conclude(0, err)
	}
	r.dropShards(ctx, repo, seen.evacuated)
	return conclude(sooner(recheck, r.startChores(repo, u, seen)), nil)
}

// storeView is what one look at a store has found.
type storeView struct {
	// config is nil if the store cannot be opened.
	config *repository.Config
	// ready and degraded have a reason only if something is wrong.
	ready, degraded trouble
	// readable means that chores can work. whole adds that every part answers.
	readable, whole bool
	nodesView
}

type trouble struct{ reason, message string }

// clusterID outlives a reinstallation of Godwit.
func (t *term) clusterID(ctx context.Context) (string, error) {
	var system corev1.Namespace
	err := t.cached.Get(ctx, client.ObjectKey{Name: metav1.NamespaceSystem}, &system)
	return string(system.UID), err
}

func (r *repositoryReconciler) publish(ctx context.Context, name string, config *repository.Config) error {
	published, err := kubeapi.PublishedRepository(ctx, r.live, r.Namespace, name)
	if err == nil && reflect.DeepEqual(published, config) {
		return nil
	}
	if config == nil {
		return kubeapi.PublishEndpoint(ctx, r.live, r.Namespace, kubeapi.RepositoryKey(name), nil)
	}
	return kubeapi.PublishEndpoint(ctx, r.live, r.Namespace, kubeapi.RepositoryKey(name), config)
}

// absent forgets a repository, and makes the default one anew.
func (r *repositoryReconciler) absent(ctx context.Context, name string) error {
	r.forget(name)
	err := r.publish(ctx, name, nil)
	if name != v1alpha1.DefaultRepository {
		return err
	}
	return errors.Join(err, r.live.Create(ctx, &v1alpha1.CheckpointRepository{
		ObjectMeta: metav1.ObjectMeta{Name: name},
		Spec:       v1alpha1.CheckpointRepositorySpec{Nodes: &v1alpha1.NodeStore{Copies: defaultCopies}},
	}))
}

func repositoryRequest(name string) reconcile.Request {
	return reconcile.Request{NamespacedName: types.NamespacedName{Name: name}}
}
