package controllers

import (
	"cmp"
	"context"
	"errors"

	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/limits"
)

// byHolder finds volumes, and retained ones, by the nodes that have a copy.
const byHolder = "holder"

func addHolderIndexes(ctx context.Context, indexer client.FieldIndexer) error {
	return errors.Join(
		addIndex(ctx, indexer, &v1alpha1.ReplicatedVolume{}, byHolder, func(v *v1alpha1.ReplicatedVolume) []string { return plan.Holders(v.Status.Replicas) }),
		addIndex(ctx, indexer, &v1alpha1.RetainedVolume{}, byHolder, func(v *v1alpha1.RetainedVolume) []string { return plan.Holders(v.Spec.Replicas) }))
}

// overcommitOf returns the limit in force on a node, or zero for none.
func (t *term) overcommitOf(node *v1alpha1.StorageNode) int32 {
	return *cmp.Or(node.Spec.OvercommitPercent, &t.OvercommitPercent)
}

// describePool puts in a node's status what its pool has promised, and whether it is filling.
func (r nodeReconciler) describePool(ctx context.Context, node *v1alpha1.StorageNode) error {
	var volumes v1alpha1.ReplicatedVolumeList
	var retained v1alpha1.RetainedVolumeList
	for _, list := range []client.ObjectList{&volumes, &retained} {
		if err := r.cached.List(ctx, list, client.MatchingFields{byHolder: node.Name}, client.UnsafeDisableDeepCopy); err != nil {
			return err
		}
	}
	// By ID, since a volume and its record exist together for a moment.
	sizes := map[string]int64{}
	for i := range retained.Items {
		sizes[retained.Items[i].Name] = retained.Items[i].Spec.Size
	}
	for i := range volumes.Items {
		if v := &volumes.Items[i]; !kubeapi.Released(v) {
			sizes[v.Status.VolumeID] = v.Status.Size
		}
	}
	var promised int64
	for _, size := range sizes {
		promised += size
	}
	status := &node.Status
	// In whole mebibytes, so that kubectl prints a unit.
	const mebibyte = 1 << 20
	status.Promised = resource.NewQuantity((promised+mebibyte-1)/mebibyte*mebibyte, resource.BinarySI)
	status.Copies, status.OvercommitPercent = new(int32(len(sizes))), r.overcommitOf(node)
	if status.Free != nil {
		level := cmp.Or(*cmp.Or(node.Spec.SpaceWarningPercent, &r.SpaceWarningPercent), limits.DefaultSpaceWarningPercent)
		setConditions(node, &status.Conditions, viewOf(node).Space(level, meta.FindStatusCondition(status.Conditions, v1alpha1.ConditionSpaceLow)))
	}
	return nil
}
