package csi

import (
	"testing"

	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/limits"
)

func TestCapacityIsWhatPlacementWouldAllow(t *testing.T) {
	const gibibyte = 1 << 30
	type status = v1alpha1.StorageNodeStatus
	promise := func(percent int32, promised string) func(*status) {
		return func(s *status) { s.OvercommitPercent, s.Promised = percent, new(resource.MustParse(promised)) }
	}
	for name, c := range map[string]struct {
		change             func(*status)
		available, largest int64
	}{
		"no limit":        {promise(0, "1Pi"), 60 * gibibyte, limits.MaxVolumeBytes},
		"a loose limit":   {promise(300, "100Gi"), 60 * gibibyte, 200 * gibibyte},
		"a tight limit":   {promise(100, "90Gi"), 10 * gibibyte, 10 * gibibyte},
		"past its limit":  {promise(100, "101Gi"), 0, 0},
		"nearly full":     {func(s *status) { s.Free = new(resource.MustParse("1Gi")) }, 0, 0},
		"one copy left":   {func(s *status) { s.Copies = new(int32(limits.MaxCopiesPerNode - 1)) }, 60 * gibibyte, limits.MaxVolumeBytes},
		"its most copies": {func(s *status) { s.Copies = new(int32(limits.MaxCopiesPerNode)) }, 0, 0},
		"cordoned": {func(s *status) {
			s.Conditions = append(s.Conditions, metav1.Condition{Type: v1alpha1.ConditionDrainable})
		}, 0, 0},
	} {
		nodes := make([]v1alpha1.StorageNode, 2)
		for i := range nodes {
			nodes[i].Status = status{
				Capacity: resource.MustParse("100Gi"), Free: new(resource.MustParse("60Gi")),
				Conditions: []metav1.Condition{{Type: v1alpha1.ConditionReady, Status: metav1.ConditionTrue}},
			}
		}
		c.change(&nodes[0].Status)
		if available, largest := capacityOf(nodes, 2); available != c.available || largest != c.largest {
			t.Errorf("with one node %s: got %d and %d, want %d and %d", name, available, largest, c.available, c.largest)
		}
	}
}
