package controllers

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// maxPins bounds a volume's checkpoints that are not yet stored, and so the room
// that they can hold and the layers that a read looks through.
const maxPins = 16

// settlePause lets the controller and the agents deal with the news of a group's
// pins, so that they are not busy with that while its guests' writes are held.
const settlePause = 50 * time.Millisecond

// takeReconciler fixes a checkpoint's instant.
type takeReconciler struct {
	*term
	// attempts spaces the cuts of a checkpoint that fail, each of which may freeze a guest.
	attempts *pacer
}

func (r takeReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	cp, err := r.currentCheckpoint(ctx, request.NamespacedName, func(cp *v1alpha1.VolumeCheckpoint) bool {
		return cp.Status.Frozen || cp.DeletionTimestamp == nil && !imported(cp) && !checkpointIs(cp, v1alpha1.ConditionTaken)
	})
	if cp == nil {
		return conclude(0, err)
	}
	if machine := cp.Spec.VirtualMachine; machine != "" && !cp.Spec.SkipFreeze {
		end, ok := r.takeGuestTurn(cp.Namespace, machine)
		if !ok {
			return conclude(checkpointRecheck, nil)
		}
		defer end()
	}
	before := cp.DeepCopy()
	if cp.Status.Frozen {
		if err := r.thaw(ctx, cp.Namespace, cp.Spec.VirtualMachine); err != nil {
			return conclude(0, err)
		}
		cp.Status.Frozen = false
		return conclude(0, client.IgnoreNotFound(r.recordCheckpoint(ctx, before, cp)))
	}
	if controllerutil.AddFinalizer(cp, checkpointFinalizer) {
		return conclude(0, client.IgnoreNotFound(kubeapi.Patch(ctx, r.live, before, cp)))
	}
	if pause := r.attempts.wait(cp.UID, time.Now()); pause > 0 {
		return conclude(pause, nil)
	}
	volumes, err := r.gather(ctx, cp)
	if err != nil {
		cp = before.DeepCopy()
		cp.Status.Volumes = nil
		return conclude(checkpointRecheck, client.IgnoreNotFound(r.recordCheckpoint(ctx, before, cp, notTaken("VolumeUnavailable", err)...)))
	}
	return conclude(0, client.IgnoreNotFound(r.attempt(ctx, before, cp, volumes)))
}

func notTaken(reason string, err error) []metav1.Condition {
	return []metav1.Condition{
		obstacle(v1alpha1.ConditionTaken, reason, err),
		obstacle(v1alpha1.ConditionReady, reason, err),
	}
}

// gather lists in the status what is to be taken, under new pins, once all of it is ready to be.
func (r takeReconciler) gather(ctx context.Context, cp *v1alpha1.VolumeCheckpoint) (volumes []*v1alpha1.ReplicatedVolume, err error) {
	if !cp.Spec.PinOnly {
		if _, err := r.repository(ctx, cp.Spec.Repository, cp.Namespace); err != nil {
			return nil, err
		}
	}
	var entries []v1alpha1.CheckpointVolume
	for _, name := range cp.Spec.Volumes {
		entries = append(entries, v1alpha1.CheckpointVolume{Name: name})
	}
	if cp.Spec.VirtualMachine != "" {
		if entries, cp.Status.Machine, err = r.machineDisks(ctx, cp.Namespace, cp.Spec.VirtualMachine); err != nil {
			return nil, err
		}
	}
	for i := range entries {
		e := &entries[i]
		v, err := find[v1alpha1.ReplicatedVolume](ctx, r.live, cp.Namespace, e.Name)
		switch {
		case err != nil:
			return nil, err
		case v == nil:
			return nil, call.Refuse("VolumeNotFound", "there is no ReplicatedVolume %s in this namespace", e.Name)
		case v.DeletionTimestamp != nil:
			return nil, call.Refuse("VolumeDeleted", "volume %s is being deleted", e.Name)
		case v.Status.Migration != nil && v.Status.Migration.Switched && !cp.Spec.PinOnly:
			// It would pass for a backup, and lack every write since the switch. A clone is the way to that state.
			return nil, checkSettled(v)
		case len(v.Status.Pins) >= maxPins:
			return nil, call.Refuse("TooManyPins", "volume %s has %d checkpoints that are not yet stored: wait for them, or delete some", e.Name, maxPins)
		}
		if err := r.checkCount(ctx, cp, v); err != nil {
			return nil, err
		}
		// This also leaves a connection open, which the cut must not wait for.
		if _, err := r.describe(ctx, v); err != nil {
			return nil, err
		}
		e.VolumeID, e.Pin, e.Replicas, e.IOLimits = v.Status.VolumeID, nextID(v.Status.LastPin), v.Spec.Replicas, v.Spec.IOLimits
		if !provisioned(v) {
			e.Claim = v.Spec.Claim.DeepCopy()
		} else if e.Claim, err = r.claimSetUp(ctx, v); err != nil {
			return nil, err
		}
		volumes = append(volumes, v)
	}
	cp.Status.ID, cp.Status.Volumes = string(cp.UID), entries
	return volumes, nil
}

// nextID rises above last, and above the IDs of a status that has been lost.
func nextID(last int64) int64 { return max(last+1, time.Now().UnixMicro()) }

// attempt makes one cut. The status names its pins before any exists, and every
// other pin of the checkpoint is dropped, so only the latest attempt can count.
func (r takeReconciler) attempt(ctx context.Context, before, cp *v1alpha1.VolumeCheckpoint, volumes []*v1alpha1.ReplicatedVolume) error {
	machine := cp.Spec.VirtualMachine
	if cp.Spec.SkipFreeze {
		machine = ""
	}
	cp.Status.Frozen = machine != ""
	if err := r.recordCheckpoint(ctx, before, cp); err != nil {
		return err
	}
	entries := slices.Clone(cp.Status.Volumes)
	for i, v := range volumes {
		if err := r.declarePin(ctx, v, cp, entries[i].Pin); err != nil {
			return err
		}
	}

	if len(volumes) > 1 {
		time.Sleep(settlePause)
	}

	consistency, why := v1alpha1.CrashConsistent, "It holds what a power cut could have left."
	if machine != "" {
		consistency, why = r.freeze(ctx, cp.Namespace, machine)
	}
	takenAt, thawed := metav1.NowMicro(), true
	err := r.cut(ctx, volumes, entries)
	if machine != "" {
		thawed = r.thaw(ctx, cp.Namespace, machine) == nil // if not, the next reconcile says why
	}

	return r.amendCheckpoint(ctx, cp, func(cp *v1alpha1.VolumeCheckpoint) []metav1.Condition {
		if cp.Status.Frozen = !thawed; err != nil {
			r.attempts.record(cp.UID, time.Now())
			cp.Status.Volumes = nil
			return notTaken("CutFailed", err)
		}
		cp.Status.Volumes, cp.Status.TakenAt, cp.Status.Consistency = entries, &takenAt, consistency
		ready := plan.Condition(v1alpha1.ConditionReady, false, "Queued", "The upload is about to start.")
		if cp.Spec.PinOnly {
			ready = plan.Condition(v1alpha1.ConditionReady, false, "PinOnly", "The checkpoint stays on its volumes' copies.")
		}
		return []metav1.Condition{plan.Condition(v1alpha1.ConditionTaken, true, "Taken", "%s", why), ready}
	})
}

// amendCheckpoint records the outcome of a step that would be a pity to repeat, in
// spite of changes to anything but the volumes that the step began with.
func (t *term) amendCheckpoint(ctx context.Context, begun *v1alpha1.VolumeCheckpoint, amend func(*v1alpha1.VolumeCheckpoint) []metav1.Condition) error {
	before := begun
	return retry.OnError(retry.DefaultRetry, apierrors.IsConflict, func() (err error) {
		if before == nil {
			if before, err = find[v1alpha1.VolumeCheckpoint](ctx, t.live, begun.Namespace, begun.Name); before == nil {
				return err
			}
		}
		if before.UID != begun.UID || !equality.Semantic.DeepEqual(before.Status.Volumes, begun.Status.Volumes) {
			return errStale
		}
		cp := before.DeepCopy()
		err = t.recordCheckpoint(ctx, before, cp, amend(cp)...)
		before = nil
		return err
	})
}

// declarePin tells the volume's copies to keep a pin, before they get it.
func (r takeReconciler) declarePin(ctx context.Context, v *v1alpha1.ReplicatedVolume, cp *v1alpha1.VolumeCheckpoint, id int64) error {
	uid := v.UID
	return retry.OnError(retry.DefaultRetry, apierrors.IsConflict, func() error {
		if v.UID != uid || v.DeletionTimestamp != nil || id <= v.Status.LastPin || len(v.Status.Pins) >= maxPins {
			return errStale
		}
		pin := v1alpha1.Pin{ID: id, Checkpoint: cp.Name, CheckpointUID: cp.UID}
		for _, member := range v.Status.InSync {
			pin.Copies = append(pin.Copies, member.ID)
		}
		next := v.DeepCopy()
		next.Status.LastPin, next.Status.Pins = id, append(next.Status.Pins, pin)
		err := kubeapi.PatchStatus(ctx, r.live, v, next)
		if apierrors.IsConflict(err) {
			current := &v1alpha1.ReplicatedVolume{}
			if err := r.live.Get(ctx, client.ObjectKeyFromObject(v), current); err != nil {
				return errors.Join(errStale, fmt.Errorf("read volume %s: %s", v.Name, err.Error()))
			}
			v = current
		}
		return err
	})
}

// claimSetUp describes the claim that a volume was provisioned for, if it is still there.
func (t *term) claimSetUp(ctx context.Context, v *v1alpha1.ReplicatedVolume) (*v1alpha1.Claim, error) {
	var pvs corev1.PersistentVolumeList
	if err := t.cached.List(ctx, &pvs, client.MatchingFields{byData: v.Status.VolumeID}); err != nil || len(pvs.Items) == 0 {
		return nil, err
	}
	spec := &pvs.Items[0].Spec
	claim := &v1alpha1.Claim{VolumeMode: v1alpha1.VolumeModeBlock}
	if spec.VolumeMode == nil || *spec.VolumeMode == corev1.PersistentVolumeFilesystem {
		claim.VolumeMode, claim.FSType = v1alpha1.VolumeModeFilesystem, spec.CSI.FSType
	}
	for _, mode := range []v1alpha1.AccessMode{v1alpha1.ReadWriteOncePod, v1alpha1.ReadWriteOnce, v1alpha1.ReadWriteMany} {
		if slices.Contains(spec.AccessModes, corev1.PersistentVolumeAccessMode(mode)) {
			claim.AccessMode = mode
		}
	}
	return claim, nil
}
