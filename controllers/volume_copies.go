package controllers

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// maintain frees the copies that have left, or else rearranges the others.
func (r *volumeReconciler) maintain(ctx context.Context, v *v1alpha1.ReplicatedVolume) (recheck time.Duration, err error) {
	before := v.DeepCopy()
	volume, _, err := r.survey(ctx, v)
	if err != nil {
		return 0, err
	}
	freeable := volume.Freeable()
	if len(freeable) == 0 {
		return r.arrange(ctx, before, v)
	}
	// In a stale view the entry may be an old one, and the node hold a new copy.
	if err := r.confirm(ctx, v); err != nil {
		return 0, err
	}
	// The tombstone goes first: without its entry, nothing would remember the copy.
	for _, node := range freeable {
		if err := r.buryCopy(ctx, v.Status.VolumeID, node); err != nil {
			return 0, err
		}
	}
	v.Status.Replicas = slices.DeleteFunc(v.Status.Replicas, func(r v1alpha1.Replica) bool { return slices.Contains(freeable, r.Node) })
	return 0, r.storeStatus(ctx, before, v)
}

// arrange grows the volume, places and retires copies, and describes the result.
func (r *volumeReconciler) arrange(ctx context.Context, before, v *v1alpha1.ReplicatedVolume) (recheck time.Duration, err error) {
	volume, recheck, err := r.survey(ctx, v)
	if err != nil {
		return 0, err
	}
	if volume.Missing() > 0 && before.Status.VolumeID != "" {
		if err := r.markFreeing(ctx, volume); err != nil {
			return 0, err
		}
	}
	if volume.Missing() > 0 || kubeapi.WantedSize(v) > v.Status.Size {
		withdraw, promiseErr := r.ledger.promise(ctx, r.cached, volume)
		if promiseErr != nil {
			return 0, promiseErr
		}
		defer func() {
			if err != nil {
				withdraw()
			}
		}()
	}
	pause := r.failures.wait(v.UID, time.Now())
	retiredFailed := pause <= 0 && volume.RetireFailed()
	volume.Retire()
	volume.WithdrawPromotion()
	meta.RemoveStatusCondition(&v.Status.Conditions, v1alpha1.ConditionStatusLost)
	setConditions(v, &v.Status.Conditions, volume.Describe()...)
	if err := r.storeStatus(ctx, before, v); err != nil {
		return 0, err
	}
	if retiredFailed {
		r.failures.record(v.UID, time.Now())
	}
	return sooner(recheck, pause), nil
}

// survey gathers what decisions need to know of the nodes, and says how soon
// time alone could change it.
func (r *volumeReconciler) survey(ctx context.Context, v *v1alpha1.ReplicatedVolume) (volume plan.Volume, recheck time.Duration, err error) {
	var list v1alpha1.StorageNodeList
	if err := r.cached.List(ctx, &list, client.UnsafeDisableDeepCopy); err != nil {
		return plan.Volume{}, 0, err
	}
	nodes := plan.Nodes{}
	for i := range list.Items {
		view := viewOf(&list.Items[i])
		view.OvercommitPercent = int64(r.overcommitOf(&list.Items[i]))
		nodes[list.Items[i].Name] = view
	}
	for _, replica := range v.Status.Replicas {
		if node := nodes[replica.Node]; !node.Ready {
			left := r.untilAway(replica.Node)
			node.Away, recheck = left <= 0, sooner(recheck, left)
			nodes[replica.Node] = node
		}
	}
	return plan.Volume{ReplicatedVolume: v, Nodes: nodes}, recheck, nil
}

func viewOf(node *v1alpha1.StorageNode) plan.Node {
	view := plan.Node{
		Zone:          node.Status.Zone,
		Ready:         kubeapi.NodeReady(node),
		Unschedulable: node.Spec.Unschedulable,
		Evacuate:      node.Spec.Evacuate,
		Cordoned:      meta.FindStatusCondition(node.Status.Conditions, v1alpha1.ConditionDrainable) != nil,
		SpaceLow:      meta.IsStatusConditionTrue(node.Status.Conditions, v1alpha1.ConditionSpaceLow),
		Capacity:      node.Status.Capacity.Value(),
	}
	if node.Status.Free != nil {
		view.Free = node.Status.Free.Value()
	}
	if node.Spec.OvercommitPercent != nil {
		view.OvercommitPercent = int64(*node.Spec.OvercommitPercent)
	}
	return view
}

// markFreeing rules out the nodes that a tombstone for the volume names. It asks
// the server, since the cache may show an entry gone and not yet its tombstone.
func (r *volumeReconciler) markFreeing(ctx context.Context, volume plan.Volume) error {
	var tombstones v1alpha1.VolumeTombstoneList
	if err := r.live.List(ctx, &tombstones); err != nil {
		return fmt.Errorf("list tombstones: %w", err)
	}
	for _, tombstone := range tombstones.Items {
		if tombstone.Spec.VolumeID != volume.Status.VolumeID {
			continue
		}
		for _, name := range tombstone.Spec.Nodes {
			if node, ok := volume.Nodes[name]; ok {
				node.Freeing = true
				volume.Nodes[name] = node
			}
		}
	}
	return nil
}

func (r *volumeReconciler) announceCopies(before, v *v1alpha1.ReplicatedVolume) {
	var placed, leaving, removed []string
	for _, replica := range v.Status.Replicas {
		switch old := kubeapi.ReplicaOn(&before.Status, replica.Node); {
		case old == nil:
			placed = append(placed, replica.Node)
		case replica.Leaving && !old.Leaving:
			leaving = append(leaving, replica.Node)
		}
	}
	for _, old := range before.Status.Replicas {
		if kubeapi.ReplicaOn(&v.Status, old.Node) == nil {
			removed = append(removed, old.Node)
		}
	}
	announce := func(reason, format string, nodes []string) {
		if len(nodes) > 0 {
			r.events.Eventf(v, nil, corev1.EventTypeNormal, reason, "Arrange", format, strings.Join(nodes, ", "))
		}
	}
	announce("CopyPlaced", "Placed on %s.", placed)
	announce("CopyLeaving", "Leaving %s.", leaving)
	announce("CopyRemoved", "Ordered the copy freed on %s.", removed)
	if old := before.Status.Size; old != 0 && v.Status.Size > old {
		r.events.Eventf(v, nil, corev1.EventTypeNormal, "Grown", "Arrange", "Grew from %d to %d bytes.", old, v.Status.Size)
	}
}
