package controllers

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

func orderOf(v *v1alpha1.ReplicatedVolume) v1alpha1.MirrorOrder {
	return v1alpha1.MirrorOrder(v.Annotations[v1alpha1.MirrorOrderAnnotation])
}

// carryOut takes the user's order one step on. It either removes the order, or
// leaves in v's status what that waits for.
func (r mirrorReconciler) carryOut(ctx context.Context, before, v *v1alpha1.ReplicatedVolume, state agentapi.MirrorState) (done bool, err error) {
	// A stale view could give again an order that has been carried out, and since undone.
	if err := r.confirm(ctx, v); err != nil {
		return false, err
	}
	order, waiting := orderOf(v), ""
	give := func(order string) {
		if _, err := r.askMirror(ctx, v, agentapi.MirrorOrder{Order: order}); err != nil {
			waiting = err.Error()
		}
	}
	switch {
	case order == v1alpha1.OrderResync:
		give(agentapi.Resync)
	case order == v1alpha1.OrderYield:
		waiting = r.yield(ctx, v, state)
	case order != v1alpha1.OrderPromote && order != v1alpha1.OrderForcePromote:
		waiting = fmt.Sprintf("%.100q is no order: use promote, force-promote, yield or resync", order)
	case state.Writable:
		// The status must say so first: it is what makes the NBD export writable.
		if before.Status.Mirror != nil && before.Status.Mirror.Role != v1alpha1.MirrorSource {
			waiting = "the volume is becoming the source"
		}
	case order == v1alpha1.OrderForcePromote:
		waiting = "the volume is becoming the source"
		give(agentapi.ForcePromote)
	default:
		waiting = cmp.Or(state.Obstacle, "waiting for the source's last write")
		if state.Problem != "" {
			waiting = state.Problem + "; if the source is gone, promote with --force"
		}
		give(agentapi.Promote)
	}
	if waiting != "" {
		v.Status.Mirror.Order = fmt.Sprintf("%.1000s", sentence(waiting))
		return false, nil
	}
	ordered := before.DeepCopy()
	delete(ordered.Annotations, v1alpha1.MirrorOrderAnnotation)
	if err := kubeapi.Patch(ctx, r.live, before, ordered); err != nil {
		return false, err
	}
	r.events.Eventf(v, nil, corev1.EventTypeNormal, "OrderCarriedOut", "Mirror", "Carried out the order %s.", order)
	return true, nil
}

// yield stops this side's writes, stores them as a checkpoint, and only then lets
// the other side replace them. It returns what it waits for, if anything.
func (r mirrorReconciler) yield(ctx context.Context, v *v1alpha1.ReplicatedVolume, state agentapi.MirrorState) (waiting string) {
	var err error
	switch {
	case state.Yielded != 0:
	case state.Following && (state.Discarding || state.Reason == "" && state.Known):
		return ""
	case state.Reason != agentapi.Diverged:
		return "waiting for the two sites to report that they have diverged"
	default:
		if state, err = r.askMirror(ctx, v, agentapi.MirrorOrder{Order: agentapi.Yield}); err != nil {
			return err.Error()
		}
	}
	name := fmt.Sprintf("%s-diverged-%.8s-%d", strings.TrimRight(v.Name[:min(len(v.Name), 200)], ".-"), v.Status.VolumeID, state.Yielded)
	cp, err := find[v1alpha1.VolumeCheckpoint](ctx, r.live, v.Namespace, name)
	switch {
	case err != nil:
	case cp == nil:
		err = r.live.Create(ctx, &v1alpha1.VolumeCheckpoint{
			ObjectMeta: metav1.ObjectMeta{Namespace: v.Namespace, Name: name, Labels: map[string]string{v1alpha1.DivergedLabel: v.Status.VolumeID}},
			Spec:       v1alpha1.VolumeCheckpointSpec{Volumes: []string{v.Name}},
		})
	case keeps(cp, v, state.Yielded):
		if _, err = r.askMirror(ctx, v, agentapi.MirrorOrder{Order: agentapi.Discard, Yielded: state.Yielded}); err == nil {
			r.events.Eventf(v, nil, corev1.EventTypeNormal, "WritesKept", "Mirror", "This side's writes are kept in checkpoint %s.", name)
		}
	default:
		if ready := meta.FindStatusCondition(cp.Status.Conditions, v1alpha1.ConditionReady); ready != nil {
			return fmt.Sprintf("Keeping this side's writes in checkpoint %s (delete it to start over): %s", name, ready.Message)
		}
	}
	if err != nil {
		return err.Error()
	}
	return "keeping this side's writes in checkpoint " + name
}

// keeps reports whether a checkpoint safely has a volume's writes up to a sequence number.
func keeps(cp *v1alpha1.VolumeCheckpoint, v *v1alpha1.ReplicatedVolume, sequence uint64) bool {
	e := entryOf(cp, v.Status.VolumeID)
	return checkpointIs(cp, v1alpha1.ConditionReady) && !checkpointIs(cp, v1alpha1.ConditionDamaged) && cp.DeletionTimestamp == nil &&
		e != nil && kubeapi.MarkOf(e.Position).Seq >= sequence
}
