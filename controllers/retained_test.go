package controllers

import (
	"reflect"
	"testing"

	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/kubeapi/apitest"
)

func recordOf(v *v1alpha1.ReplicatedVolume) *v1alpha1.RetainedVolume {
	return &v1alpha1.RetainedVolume{ObjectMeta: metav1.ObjectMeta{Name: v.Status.VolumeID}}
}

func (c *cluster) retain(v *v1alpha1.ReplicatedVolume) *v1alpha1.RetainedVolume {
	c.t.Helper()
	c.Edit(c.t, v, func() { v.Spec.ReclaimPolicy = v1alpha1.ReclaimRetain })
	record := recordOf(v)
	c.must(c.Delete(c.t.Context(), v))
	c.awaitGone(v.DeepCopy())
	c.Reload(c.t, record)
	return record
}

func TestRetainAdoptAndFree(t *testing.T) {
	c := newCluster(t, "a", "b")
	c.run()
	v := c.serving("a", "b")
	record := c.retain(v)
	adopting := func(v *v1alpha1.ReplicatedVolume) { v.Spec.RetainedVolume = record.Name }

	foreign := c.create("foreign", "1Gi", 2, adopting, func(v *v1alpha1.ReplicatedVolume) { v.Namespace = c.Namespace(t) })
	c.awaitReason(foreign, v1alpha1.ConditionReady, "RetainedVolumeNotFound")
	small := c.create("small", "1Mi", 2, adopting)
	c.awaitReason(small, v1alpha1.ConditionReady, "RetainedVolumeLarger")

	rivals := []*v1alpha1.ReplicatedVolume{small, c.create("x", "1Gi", 2, adopting), c.create("y", "1Gi", 2, adopting)}
	c.Edit(t, small, func() { small.Spec.Size = resource.MustParse("2Gi") })
	var heir *v1alpha1.ReplicatedVolume
	apitest.Eventually(t, "an adoption", func() bool {
		for _, rival := range rivals {
			if c.Reload(t, rival); kubeapi.Initialised(rival) {
				heir = rival
			}
		}
		return heir != nil
	})
	if c.exists(recordOf(v)) || heir.Status.VolumeID != record.Name || !reflect.DeepEqual(heir.Status.Membership, v.Status.Membership) {
		t.Fatalf("the heir has %+v, or the record is still there", heir.Status)
	}
	for _, rival := range append(rivals, foreign) {
		if rival != heir {
			c.awaitReason(rival, v1alpha1.ConditionReady, "RetainedVolumeNotFound")
			c.must(c.Delete(t.Context(), rival))
			c.awaitGone(rival)
		}
	}
	c.requireNoTombstone()

	record = c.retain(heir)
	c.Edit(t, record, func() { record.Spec.ReclaimPolicy = v1alpha1.ReclaimDelete })
	c.awaitGone(record)
	if order := tombstone(record.Name); !c.exists(order) || len(order.Spec.Nodes) != 2 {
		t.Errorf("the tombstone is %+v", order.Spec)
	}
}

// The controller is interrupted after each hand-over, while the policy and the
// membership go on changing.
func TestInterruptedDeletionFollowsTheLastWord(t *testing.T) {
	c := newCluster(t, "a", "b")
	stop := c.run()
	v := c.serving("a", "b")
	stop()
	c.must(c.Delete(t.Context(), v))
	r, record := c.direct(), recordOf(v)
	for _, policy := range []v1alpha1.ReclaimPolicy{v1alpha1.ReclaimRetain, v1alpha1.ReclaimDelete, v1alpha1.ReclaimRetain} {
		c.Edit(t, v, func() { v.Spec.ReclaimPolicy = policy })
		c.must(r.handOver(t.Context(), v))
		if retained := policy == v1alpha1.ReclaimRetain; c.exists(record) != retained || c.exists(tombstone(record.Name)) == retained {
			t.Fatalf("%s left the wrong one of the record and the tombstone", policy)
		}
	}
	early := c.create("early", "1Gi", 2, func(v *v1alpha1.ReplicatedVolume) { v.Spec.RetainedVolume = record.Name })
	if refusal, err := r.adopt(t.Context(), early); err != nil || refusal == nil || refusal.Reason != "RetainedVolumeHeld" {
		t.Fatalf("adopting from a volume that still swaps gave %v, %v", refusal, err)
	}

	c.swap(v, "b")
	final := v.Status.Membership
	c.must(r.release(t.Context(), v))
	if c.Reload(t, record); !reflect.DeepEqual(record.Spec.Membership, final) {
		t.Errorf("retained %+v, want %+v", record.Spec.Membership, final)
	}
}
