package csi

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/protobuf/types/known/wrapperspb"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/limits"
)

func (c *controller) GetCapacity(ctx context.Context, r *spec.GetCapacityRequest) (*spec.GetCapacityResponse, error) {
	p, err := parseParameters(r.GetParameters())
	if err != nil {
		return nil, err
	}
	// The provisioner asks with a placeholder that has no access mode.
	unsupported := slices.ContainsFunc(r.GetVolumeCapabilities(), func(c *spec.VolumeCapability) bool {
		_, err := useOf(c)
		return err != nil && c.GetAccessMode().GetMode() != spec.VolumeCapability_AccessMode_UNKNOWN
	})
	if unsupported {
		return &spec.GetCapacityResponse{}, nil
	}
	var nodes v1alpha1.StorageNodeList
	if err := c.API.List(ctx, &nodes); err != nil {
		return nil, fmt.Errorf("list storage nodes: %w", err)
	}
	available, largest := capacityOf(nodes.Items, int(p.replicas))
	return &spec.GetCapacityResponse{AvailableCapacity: available, MaximumVolumeSize: wrapperspb.Int64(largest)}, nil
}

// capacityOf returns how much data new volumes can hold, and the largest that would be
// placed. Volumes are thin, so the second may well be more than the first.
func capacityOf(nodes []v1alpha1.StorageNode, copies int) (available, largest int64) {
	var free, sizes []int64
	for i := range nodes {
		if s := &nodes[i].Status; takesCopies(&nodes[i]) {
			promised := cmp.Or(s.Promised, &resource.Quantity{})
			unpromised := limits.Unpromised(s.Capacity.Value(), promised.Value(), int64(s.OvercommitPercent))
			free, sizes = append(free, min(s.Free.Value(), unpromised)), append(sizes, unpromised)
		}
	}
	if len(sizes) < copies {
		return 0, 0
	}
	slices.Sort(sizes)
	return room(free, copies), min(sizes[len(sizes)-copies], limits.MaxVolumeBytes) / sectorBytes * sectorBytes
}

func takesCopies(n *v1alpha1.StorageNode) bool {
	s := &n.Status
	cordoned := meta.FindStatusCondition(s.Conditions, v1alpha1.ConditionDrainable) != nil
	return kubeapi.NodeReady(n) && !n.Spec.Unschedulable && !n.Spec.Evacuate && !cordoned &&
		s.Free != nil && limits.HasRoom(s.Capacity.Value(), s.Free.Value()) && (s.Copies == nil || *s.Copies < limits.MaxCopiesPerNode)
}

// room is how much data fits if each byte is stored on that many different nodes.
// The k roomiest nodes take at most k of its copies, so the others need the rest.
func room(free []int64, copies int) int64 {
	if len(free) < copies {
		return 0
	}
	slices.Sort(free)
	var sum int64
	for _, bytes := range free {
		sum += bytes
	}
	fits := sum
	for k := range copies {
		fits = min(fits, sum/int64(copies-k))
		sum -= free[len(free)-1-k]
	}
	return fits
}
