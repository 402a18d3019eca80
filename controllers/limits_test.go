package controllers

import (
	"context"
	"strconv"
	"testing"

	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/limits"
)

func TestTheClustersPoolSettingsYieldToANodes(t *testing.T) {
	c := newCluster(t, "a")
	o := c.options()
	o.OvercommitPercent, o.SpaceWarningPercent = 150, 50
	config := c.As("godwit-controller")
	c.background(func(ctx context.Context) {
		if err := Run(ctx, config, o); err != nil {
			t.Error(err)
		}
	})
	node := storageNode("a")
	awaitPool := func(copies int32, promised string, percent int32) {
		t.Helper()
		c.await(node, "have promised "+promised, func() bool {
			s := &node.Status
			return s.Copies != nil && *s.Copies == copies && s.Promised.String() == promised && s.OvercommitPercent == percent
		})
	}
	fits := c.create("fits", "3Gi", 1, func(v *v1alpha1.ReplicatedVolume) { v.Spec.ReclaimPolicy = v1alpha1.ReclaimRetain })
	c.awaitLayout(fits, "a")
	over := c.create("over", "1Mi", 1)
	c.awaitReason(over, v1alpha1.ConditionPlaced, "TooFewNodes")
	awaitPool(1, "3Gi", 150)

	c.EditStatus(t, node, func() { node.Status.Free = new(resource.MustParse("1Gi")) })
	c.awaitReason(fits, v1alpha1.ConditionSpaceLow, "PoolFilling")
	c.must(c.Delete(t.Context(), fits))
	c.awaitGone(fits)

	c.Edit(t, node, func() { node.Spec.OvercommitPercent, node.Spec.SpaceWarningPercent = new(int32(200)), new(int32(51)) })
	c.awaitLayout(over, "a")
	awaitPool(2, "3073Mi", 200)
	c.awaitReason(over, v1alpha1.ConditionSpaceLow, "HasRoom")
}

// manyCheckpoints is a cache that has so many of any volume, with the UIDs 0, 1 and so on.
type manyCheckpoints struct {
	client.Reader
	count int
}

func (m manyCheckpoints) List(_ context.Context, list client.ObjectList, _ ...client.ListOption) error {
	items := make([]v1alpha1.VolumeCheckpoint, m.count)
	for i := range items {
		items[i].UID = types.UID(strconv.Itoa(i))
	}
	list.(*v1alpha1.VolumeCheckpointList).Items = items
	return nil
}

func TestAVolumeHasALimitOfCheckpoints(t *testing.T) {
	const most = limits.MaxCheckpointsPerVolume
	for _, c := range []struct {
		listed  int
		uid     types.UID
		pinOnly bool
		reason  string
	}{
		{most - 1, "new", false, ""},
		{most, "new", false, "TooManyCheckpoints"},
		{most, "0", false, ""}, // its own earlier attempt
		{most, "new", true, ""},
	} {
		cp := &v1alpha1.VolumeCheckpoint{Spec: v1alpha1.VolumeCheckpointSpec{PinOnly: c.pinOnly}}
		cp.UID = c.uid
		err := (&term{cached: manyCheckpoints{count: c.listed}}).checkCount(t.Context(), cp, &v1alpha1.ReplicatedVolume{})
		if call.Reason(err) != c.reason {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}
