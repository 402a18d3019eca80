package controllers

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/limits"
)

// +kubebuilder:rbac:groups=storage.godwit.io,resources=volumecheckpoints,verbs=get;list;watch;create;patch;delete
// +kubebuilder:rbac:groups=storage.godwit.io,resources=volumecheckpoints/status,verbs=patch

// A checkpoint passes through two reconcilers, so that no upload keeps another
// from being taken. Both read it from the server: a step taken on a stale view
// could undo one that has been reported.

const (
	// checkpointFinalizer holds a deleted checkpoint until its guest is thawed and its data is let go.
	checkpointFinalizer = "storage.godwit.io/checkpoint"
	// byVolume finds checkpoints by the IDs of their volumes.
	byVolume = "volume"
	// checkpointRecheck is how often a checkpoint that waits is looked at again.
	checkpointRecheck = time.Second
	// cutPause follows a cut that failed.
	cutPause = 2 * time.Second
)

func watchCheckpoints(ctx context.Context, mgr manager.Manager, t *term) error {
	return errors.Join(
		addIndex(ctx, mgr.GetFieldIndexer(), &v1alpha1.VolumeCheckpoint{}, byVolume, func(cp *v1alpha1.VolumeCheckpoint) (ids []string) {
			for i := range cp.Status.Volumes {
				ids = append(ids, cp.Status.Volumes[i].VolumeID)
			}
			return ids
		}),
		builder.ControllerManagedBy(mgr).Named("checkpoint-take").WithOptions(workers(8)).For(&v1alpha1.VolumeCheckpoint{}).Complete(takeReconciler{t, &pacer{pause: cutPause}}),
		builder.ControllerManagedBy(mgr).Named("checkpoint-store").WithOptions(workers(16)).For(&v1alpha1.VolumeCheckpoint{}).
			Watches(&v1alpha1.VolumeCheckpoint{}, t.enqueueWaiting()).Complete(storeReconciler{t}),
		watchPins(mgr, t), watchSources(mgr, t))
}

func checkpointIs(cp *v1alpha1.VolumeCheckpoint, condition string) bool {
	return meta.IsStatusConditionTrue(cp.Status.Conditions, condition)
}

// unstored reports whether a checkpoint's only copy is under its pins.
func unstored(cp *v1alpha1.VolumeCheckpoint) bool {
	return checkpointIs(cp, v1alpha1.ConditionTaken) && !checkpointIs(cp, v1alpha1.ConditionReady) && !checkpointIs(cp, v1alpha1.ConditionFailed)
}

// imported reports whether the object stands for a checkpoint that another took.
func imported(cp *v1alpha1.VolumeCheckpoint) bool {
	return cp.Annotations[v1alpha1.CheckpointIDAnnotation] != ""
}

// currentCheckpoint returns the server's version of a checkpoint, unless the cached one says that there is nothing to do.
func (t *term) currentCheckpoint(ctx context.Context, key client.ObjectKey, due func(*v1alpha1.VolumeCheckpoint) bool) (*v1alpha1.VolumeCheckpoint, error) {
	cp, err := find[v1alpha1.VolumeCheckpoint](ctx, t.cached, key.Namespace, key.Name)
	if cp != nil && due(cp) {
		cp, err = find[v1alpha1.VolumeCheckpoint](ctx, t.live, key.Namespace, key.Name)
	}
	if cp == nil || !due(cp) {
		return nil, err
	}
	return cp, nil
}

// checkpointsOf lists the cached checkpoints of one volume. The caller must not change them.
func (t *term) checkpointsOf(ctx context.Context, namespace, volumeID string) ([]v1alpha1.VolumeCheckpoint, error) {
	var list v1alpha1.VolumeCheckpointList
	err := t.cached.List(ctx, &list, client.InNamespace(namespace), client.MatchingFields{byVolume: volumeID}, client.UnsafeDisableDeepCopy)
	return list.Items, err
}

// checkCount refuses a checkpoint of a volume that has its most. A clone's is let
// through, since it goes by itself.
func (t *term) checkCount(ctx context.Context, cp *v1alpha1.VolumeCheckpoint, v *v1alpha1.ReplicatedVolume) error {
	all, err := t.checkpointsOf(ctx, v.Namespace, v.Status.VolumeID)
	others := 0
	for i := range all {
		if all[i].UID != cp.UID && all[i].DeletionTimestamp == nil {
			others++
		}
	}
	if others >= limits.MaxCheckpointsPerVolume && !cp.Spec.PinOnly {
		return call.Refuse("TooManyCheckpoints", "volume %s has %d checkpoints, which is the limit: delete some, or have its schedule keep fewer", v.Name, limits.MaxCheckpointsPerVolume)
	}
	return err
}

func entryOf(cp *v1alpha1.VolumeCheckpoint, volumeID string) *v1alpha1.CheckpointVolume {
	if i := slices.IndexFunc(cp.Status.Volumes, func(e v1alpha1.CheckpointVolume) bool { return e.VolumeID == volumeID }); i >= 0 {
		return &cp.Status.Volumes[i]
	}
	return nil
}

// recordCheckpoint stores a checkpoint's status, with these conditions.
func (t *term) recordCheckpoint(ctx context.Context, before, cp *v1alpha1.VolumeCheckpoint, conditions ...metav1.Condition) error {
	setConditions(cp, &cp.Status.Conditions, conditions...)
	return t.storeConditions(ctx, before, cp, before.Status.Conditions, cp.Status.Conditions)
}

// obstacle turns an error into a condition that is false for the error's reason, or else for this one.
func obstacle(condition, reason string, err error) metav1.Condition {
	return plan.Condition(condition, false, cmp.Or(call.Reason(err), reason), "%.2000s", sentence(err.Error()))
}

func sentence(text string) string {
	if text = strings.TrimSpace(text); text == "" || text[len(text)-1] == '.' {
		return text
	}
	if text[0] >= 'a' && text[0] <= 'z' {
		text = string(text[0]-'a'+'A') + text[1:]
	}
	return text + "."
}
