package csi

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// controller is the controller service. It keeps no state, and all its writes are
// guarded, so it needs no leader.
type controller struct {
	spec.UnimplementedControllerServer
	ControllerOptions
	turns  turns
	agents *call.Client
}

func (*controller) ControllerGetCapabilities(context.Context, *spec.ControllerGetCapabilitiesRequest) (*spec.ControllerGetCapabilitiesResponse, error) {
	response := &spec.ControllerGetCapabilitiesResponse{}
	for _, kind := range []spec.ControllerServiceCapability_RPC_Type{
		spec.ControllerServiceCapability_RPC_CREATE_DELETE_VOLUME,
		spec.ControllerServiceCapability_RPC_LIST_VOLUMES,
		spec.ControllerServiceCapability_RPC_GET_CAPACITY,
		spec.ControllerServiceCapability_RPC_EXPAND_VOLUME,
		spec.ControllerServiceCapability_RPC_CREATE_DELETE_SNAPSHOT,
		spec.ControllerServiceCapability_RPC_LIST_SNAPSHOTS,
		spec.ControllerServiceCapability_RPC_CLONE_VOLUME,
		spec.ControllerServiceCapability_RPC_SINGLE_NODE_MULTI_WRITER,
	} {
		response.Capabilities = append(response.Capabilities, &spec.ControllerServiceCapability{
			Type: &spec.ControllerServiceCapability_Rpc{Rpc: &spec.ControllerServiceCapability_RPC{Type: kind}},
		})
	}
	return response, nil
}

func (c *controller) ValidateVolumeCapabilities(ctx context.Context, r *spec.ValidateVolumeCapabilitiesRequest) (*spec.ValidateVolumeCapabilitiesResponse, error) {
	switch {
	case r.GetVolumeId() == "":
		return nil, missing("a volume ID")
	case len(r.GetVolumeCapabilities()) == 0:
		return nil, missing("a volume capability")
	}
	v, err := findVolume(ctx, c.API, r.GetVolumeId())
	if err != nil {
		return nil, err
	}
	if err := suits(v, r); err != nil {
		return &spec.ValidateVolumeCapabilitiesResponse{Message: status.Convert(err).Message()}, nil
	}
	return &spec.ValidateVolumeCapabilitiesResponse{Confirmed: &spec.ValidateVolumeCapabilitiesResponse_Confirmed{
		VolumeContext: r.GetVolumeContext(), VolumeCapabilities: r.GetVolumeCapabilities(), Parameters: r.GetParameters(),
	}}, nil
}

func suits(v *v1alpha1.ReplicatedVolume, r *spec.ValidateVolumeCapabilitiesRequest) error {
	uses, err := usesOf(r.GetVolumeCapabilities())
	if err != nil {
		return err
	}
	for _, u := range uses {
		if err := u.fits(v.Status.Size); err != nil {
			return err
		}
	}
	p, err := parseParameters(r.GetParameters())
	if err == nil && len(r.GetParameters()) > 0 && p.layout != layoutOf(v) {
		return errors.New("the volume has other parameters")
	}
	return err
}

// ListVolumes pages in the order of the IDs, and a token is the last ID of a page.
// So a volume that comes or goes between pages displaces no other.
func (c *controller) ListVolumes(ctx context.Context, r *spec.ListVolumesRequest) (*spec.ListVolumesResponse, error) {
	after, most := r.GetStartingToken(), int(r.GetMaxEntries())
	switch {
	case most < 0:
		return nil, status.Error(codes.InvalidArgument, "max_entries cannot be negative")
	case after != "" && !validID(after):
		return nil, status.Errorf(codes.Aborted, "%q is no token of this driver: list from the start", after)
	}
	var list v1alpha1.ReplicatedVolumeList
	if err := c.API.List(ctx, &list); err != nil {
		return nil, fmt.Errorf("list volumes: %w", err)
	}
	slices.SortFunc(list.Items, func(a, b v1alpha1.ReplicatedVolume) int { return strings.Compare(a.Status.VolumeID, b.Status.VolumeID) })
	response := &spec.ListVolumesResponse{}
	for i := range list.Items {
		v := &list.Items[i]
		if v.Status.VolumeID <= after || !kubeapi.Initialised(v) || kubeapi.Released(v) {
			continue
		}
		if most > 0 && len(response.Entries) == most {
			response.NextToken = after
			break
		}
		after = v.Status.VolumeID
		response.Entries = append(response.Entries, &spec.ListVolumesResponse_Entry{Volume: volumeOf(v)})
	}
	return response, nil
}

func volumeOf(v *v1alpha1.ReplicatedVolume) *spec.Volume {
	return &spec.Volume{VolumeId: v.Status.VolumeID, CapacityBytes: v.Status.Size}
}

func (c *controller) ControllerExpandVolume(ctx context.Context, r *spec.ControllerExpandVolumeRequest) (*spec.ControllerExpandVolumeResponse, error) {
	switch {
	case r.GetVolumeId() == "":
		return nil, missing("a volume ID")
	case r.GetCapacityRange() == nil:
		return nil, missing("a capacity range")
	}
	end, err := c.turns.take(ctx, r.GetVolumeId())
	if err != nil {
		return nil, err
	}
	defer end()
	// Even a block device is left to its node to confirm, so that a VM is not told
	// of the new size before its device has it.
	response := &spec.ControllerExpandVolumeResponse{NodeExpansionRequired: true}
	return response, poll(ctx, func(waited time.Duration) (bool, error) {
		v, err := findVolume(ctx, c.API, r.GetVolumeId())
		if err != nil {
			return false, err
		}
		size, err := sizeFor(r.GetCapacityRange(), v.Status.Size)
		switch {
		case err != nil:
			return false, err
		case v.Status.Size >= size:
			response.CapacityBytes = v.Status.Size
			return true, nil
		case kubeapi.WantedSize(v) < size:
			before := v.DeepCopy()
			v.Spec.Size = *resource.NewQuantity(size, resource.BinarySI)
			return false, kubeapi.Patch(ctx, c.API, before, v)
		case waited > patience:
			return false, status.Errorf(codes.Unavailable, "%s has not grown yet. %s", nameOf(v), explain(v))
		}
		return false, nil
	})
}
