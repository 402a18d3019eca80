package controllers

import (
	"context"
	"fmt"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
)

// +kubebuilder:rbac:groups=storage.godwit.io,resources=checkpointschedules,verbs=get;list;watch
// +kubebuilder:rbac:groups=storage.godwit.io,resources=checkpointschedules/status,verbs=patch
// +kubebuilder:rbac:groups=storage.godwit.io,resources=volumecheckpoints,verbs=get;list;watch;create;delete

// scheduleReconciler makes and deletes a schedule's checkpoints. They have its
// label and no owner, so that they outlive it.
type scheduleReconciler struct{ *term }

func watchSchedules(mgr manager.Manager, t *term) error {
	return builder.ControllerManagedBy(mgr).Named("schedule").WithOptions(workers(2)).
		For(&v1alpha1.CheckpointSchedule{}).
		Watches(&v1alpha1.VolumeCheckpoint{}, handler.EnqueueRequestsFromMapFunc(func(_ context.Context, cp client.Object) []reconcile.Request {
			if name := cp.GetLabels()[v1alpha1.ScheduleLabel]; name != "" {
				return []reconcile.Request{{NamespacedName: client.ObjectKey{Namespace: cp.GetNamespace(), Name: name}}}
			}
			return nil
		})).
		Complete(scheduleReconciler{t})
}

func (r scheduleReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	s, err := find[v1alpha1.CheckpointSchedule](ctx, r.cached, request.Namespace, request.Name)
	if s == nil || s.DeletionTimestamp != nil {
		return conclude(0, err)
	}
	now := time.Now()
	a, err := readAgenda(ctx, r.cached, s, now)
	if err == nil && (a.take || len(a.surplus) > 0) {
		// The cache may lack the checkpoint just made, or still have the newest after its deletion.
		if err = r.confirm(ctx, s); err == nil {
			a, err = readAgenda(ctx, r.live, s, now)
		}
		if err == nil {
			err = r.carryOut(ctx, s, &a, now)
		}
	}
	if err != nil {
		return conclude(0, err)
	}
	before := s.DeepCopy()
	s.Status.LastScheduleTime, s.Status.NextScheduleTime = timeOrNil(a.last), timeOrNil(a.next)
	s.Status.LastReady, s.Status.Kept = a.lastReady, a.kept
	setConditions(s, &s.Status.Conditions, a.ready)
	if err := r.storeConditions(ctx, before, s, before.Status.Conditions, s.Status.Conditions); err != nil {
		return conclude(0, client.IgnoreNotFound(err))
	}
	return conclude(a.recheck, nil)
}

func timeOrNil(t time.Time) *metav1.Time {
	if t.IsZero() {
		return nil
	}
	return &metav1.Time{Time: t}
}

func readAgenda(ctx context.Context, reader client.Reader, s *v1alpha1.CheckpointSchedule, now time.Time) (agenda, error) {
	var list v1alpha1.VolumeCheckpointList
	if err := reader.List(ctx, &list, client.InNamespace(s.Namespace), client.MatchingLabels{v1alpha1.ScheduleLabel: s.Name}); err != nil {
		return agenda{}, fmt.Errorf("list the checkpoints of schedule %s: %w", s.Name, err)
	}
	return agendaOf(s, list.Items, now), nil
}

// carryOut deletes first, which makes room under a quota.
func (r scheduleReconciler) carryOut(ctx context.Context, s *v1alpha1.CheckpointSchedule, a *agenda, now time.Time) error {
	for _, cp := range a.surplus {
		if err := r.remove(ctx, cp); err != nil {
			return err
		}
		r.events.Eventf(s, cp, corev1.EventTypeNormal, "CheckpointDeleted", "Retention", "Deleted the checkpoint %s.", cp.Name)
	}
	if !a.take {
		return nil
	}
	cp := &v1alpha1.VolumeCheckpoint{
		ObjectMeta: metav1.ObjectMeta{
			// The UID keeps the name apart from those of another cluster that shares the bucket.
			Namespace: s.Namespace, Name: fmt.Sprintf("%s-%s-%.4s", s.Name, now.UTC().Format("20060102-150405"), s.UID),
			Labels: map[string]string{v1alpha1.ScheduleLabel: s.Name},
		},
		Spec: s.Spec.Template,
	}
	switch err := r.live.Create(ctx, cp); {
	case apierrors.IsForbidden(err) || apierrors.IsInvalid(err):
		a.ready, a.recheck = plan.Condition(v1alpha1.ConditionReady, false, "CheckpointRefused", "The API server refused: %.1000s", err), refusalRecheck
	case err != nil:
		return err
	default:
		// The checkpoint's own event brings the next look.
		a.last = now
		r.events.Eventf(s, cp, corev1.EventTypeNormal, "CheckpointCreated", "Schedule", "Created the checkpoint %s.", cp.Name)
	}
	return nil
}
