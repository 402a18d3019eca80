package controllers

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// +kubebuilder:rbac:groups=storage.godwit.io,resources=wanmigrations,verbs=get;list;watch;patch
// +kubebuilder:rbac:groups=storage.godwit.io,resources=wanmigrations/status,verbs=patch

// migrationFinalizer holds a migration until its volumes know whether it has switched.
const migrationFinalizer = "storage.godwit.io/migration"

const (
	// atOnce follows a look that has itself waited for the agents.
	atOnce = time.Millisecond
	// migrationRecheck follows one that could not get on, and pendingRecheck one that waits for the user.
	migrationRecheck = 200 * time.Millisecond
	pendingRecheck   = 2 * time.Second
	// attemptPause lets the guest run between two switches that are given up.
	attemptPause = time.Second
)

// migrationReconciler takes a WANMigration one step further. The agents copy without
// it, and forward without it once they know of the switch.
type migrationReconciler struct {
	*term
	attempts pacer
	// histories has a *progressHistory for each migration.
	histories sync.Map
}

func watchMigrations(mgr manager.Manager, t *term) error {
	return errors.Join(watchArrivals(mgr, t), watchDepartures(mgr, t),
		builder.ControllerManagedBy(mgr).Named("migration").WithOptions(workers(32)).For(&v1alpha1.WANMigration{}).
			Complete(&migrationReconciler{term: t, attempts: pacer{pause: attemptPause}}))
}

// move is one look at a migration.
type move struct {
	*migrationReconciler
	// m is changed in memory, and stored is what the server holds.
	m, stored *v1alpha1.WANMigration
	// sources are the volumes of m's status, in its order, and nil for one that is gone.
	sources []*v1alpha1.ReplicatedVolume
}

func (r *migrationReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	// A guest may be waiting, so no step is wasted on a stale view.
	m, err := find[v1alpha1.WANMigration](ctx, r.live, request.Namespace, request.Name)
	if err != nil {
		return conclude(0, err)
	}
	if m == nil {
		r.histories.Delete(request.NamespacedName)
		return conclude(0, nil)
	}
	v := &move{migrationReconciler: r, m: m, stored: m.DeepCopy()}
	recheck, err := v.step(ctx)
	switch {
	case err != nil && call.Reason(err) == "":
		return conclude(0, client.IgnoreNotFound(err))
	case errors.As(err, new(hopeless)) && m.Status.SwitchedAt == nil:
		v.fail(err)
		recheck = atOnce
	case err != nil:
		if recheck = max(recheck, migrationRecheck); !v.is(v1alpha1.ConditionCompleted) {
			setConditions(m, &m.Status.Conditions, obstacle(v1alpha1.ConditionCompleted, "", err))
		}
	}
	return conclude(recheck, client.IgnoreNotFound(v.store(ctx)))
}

// step returns a refusal to say what the migration waits for, and a hopeless one to end it.
func (v *move) step(ctx context.Context) (recheck time.Duration, err error) {
	m := v.m
	held := slices.Contains(m.Finalizers, migrationFinalizer)
	if !held && (m.DeletionTimestamp != nil || m.Status.Phase == v1alpha1.MigrationFailed) {
		return 0, nil
	}
	if !held && !v.is(v1alpha1.ConditionCompleted) {
		if err := v.hold(ctx, true); err != nil {
			return 0, err
		}
	}
	if err := v.findSources(ctx); err != nil {
		return 0, err
	}
	switch {
	case v.is(v1alpha1.ConditionCompleted):
		return v.tidy(ctx)
	case m.Status.SwitchedAt != nil:
		return v.finish(ctx)
	case m.DeletionTimestamp != nil || v.is(v1alpha1.ConditionFailed):
		return v.cancel(ctx)
	case m.Status.StartedAt == nil:
		m.Status.Phase = v1alpha1.MigrationPending
		if err := v.begin(ctx); err != nil {
			return pendingRecheck, err
		}
		return atOnce, nil
	}
	return v.converge(ctx)
}

func (v *move) is(condition string) bool {
	return meta.IsStatusConditionTrue(v.m.Status.Conditions, condition)
}

// store is a compare-and-swap of the status, against the version that this look began with or last stored.
func (v *move) store(ctx context.Context) error {
	err := v.storeConditions(ctx, v.stored, v.m, v.stored.Status.Conditions, v.m.Status.Conditions)
	if err == nil {
		v.stored = v.m.DeepCopy()
	}
	return err
}

// hold adds or removes the finalizer.
func (v *move) hold(ctx context.Context, held bool) error {
	if err := v.store(ctx); err != nil {
		return err
	}
	change := controllerutil.RemoveFinalizer
	if held {
		change = controllerutil.AddFinalizer
	}
	if !change(v.m, migrationFinalizer) {
		return nil
	}
	if err := kubeapi.Patch(ctx, v.live, v.stored, v.m); err != nil {
		return err
	}
	v.stored = v.m.DeepCopy()
	return nil
}

// findSources takes a volume from the cache only if that shows it as this migration's.
func (v *move) findSources(ctx context.Context) error {
	v.sources = nil
	for _, entry := range v.m.Status.Volumes {
		source, err := find[v1alpha1.ReplicatedVolume](ctx, v.cached, v.m.Namespace, entry.Name)
		if err == nil && !v.owns(source) {
			source, err = find[v1alpha1.ReplicatedVolume](ctx, v.live, v.m.Namespace, entry.Name)
		}
		if err != nil {
			return err
		}
		if source != nil && (kubeapi.Released(source) || dataOf(source) != entry.VolumeID) {
			source = nil
		}
		v.sources = append(v.sources, source)
	}
	return nil
}

func (v *move) owns(source *v1alpha1.ReplicatedVolume) bool {
	return source != nil && source.Status.Migration != nil && source.Status.Migration.ID == v.m.UID
}

// editSources changes the migration's entry in each volume that has it.
func (v *move) editSources(ctx context.Context, edit func(*v1alpha1.ReplicatedVolumeStatus)) error {
	for i, before := range v.sources {
		if !v.owns(before) {
			continue
		}
		source := before.DeepCopy()
		edit(&source.Status)
		if err := kubeapi.PatchStatus(ctx, v.live, before, source); err != nil {
			return err
		}
		v.sources[i] = source
	}
	return nil
}

// checkSettled refuses what would change a volume behind its migration's back.
func checkSettled(v *v1alpha1.ReplicatedVolume) error {
	switch m := v.Status.Migration; {
	case m != nil && m.Switched:
		return call.Refuse("Migrated", "volume %s has moved to site %s: use it there", v.Name, m.Site)
	case m != nil:
		return call.Refuse("Migrating", "the migration %s is moving volume %s: delete that first", m.Name, v.Name)
	case arriving(v):
		return call.Refuse("Migrating", "volume %s has yet to arrive from site %s", v.Name, v.Spec.MigratedFrom.Site)
	}
	return nil
}
