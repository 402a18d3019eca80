package csi

import (
	"context"
	"fmt"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/attachment"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// forcedGrace is how long a publish waits for a silent node to release an abandoned
// attachment. It is nearly all of the time that taking over from a lost node needs.
const forcedGrace = 5 * time.Second

// acquire returns this node's attachment once the publication's pod holds it.
func (n *node) acquire(ctx context.Context, p publication, r record) (granted *v1alpha1.Attachment, err error) {
	err = poll(ctx, func(waited time.Duration) (bool, error) {
		before, err := findVolume(ctx, n.API, p.volume)
		if err != nil {
			return false, err
		}
		if err := n.checkTenant(ctx, before, p.holder); err != nil {
			return false, err
		}
		// A device on a volume that has never had a primary would hang whatever opens it.
		if !kubeapi.Initialised(before) || before.Status.Epoch == 0 {
			if waited > patience {
				return false, status.Errorf(codes.Unavailable, "%s is not ready. %s", nameOf(before), explain(before))
			}
			return false, nil
		}
		if m := before.Status.Migration; m != nil && m.Switched && attachment.On(&before.Status, n.Node) == nil {
			return false, status.Errorf(codes.FailedPrecondition, "%s has moved to site %s: run the pod there", nameOf(before), m.Site)
		}
		if before.Spec.MigratedFrom != nil && (before.Status.Arrival == "" || before.Status.Arrival == v1alpha1.ArrivalReceiving) {
			return false, status.Errorf(codes.Unavailable, "%s has yet to arrive from site %s", nameOf(before), before.Spec.MigratedFrom.Site)
		}
		if err := p.fits(before.Status.Size); err != nil {
			return false, err
		}
		gone, err := attachment.Survey(ctx, n.API, before.Status.Attachments...)
		if err != nil {
			return false, err
		}
		request := attachment.Request{Node: n.Node, AccessMode: p.mode}
		if request.Holders, err = attachment.Holders(ctx, n.API, p.holder); err != nil {
			return false, err
		}
		if err := request.Check(&before.Status, gone); err != nil {
			return false, err
		}
		if cleared, err := n.clear(ctx, before, gone, r); !cleared || err != nil {
			return false, err
		}
		if before.DeletionTimestamp != nil && attachment.On(&before.Status, n.Node) == nil {
			return false, status.Errorf(codes.FailedPrecondition, "%s is being deleted", nameOf(before))
		}
		v := before.DeepCopy()
		request.Admit(&v.Status, gone)
		err = kubeapi.PatchStatus(ctx, n.API, before, v)
		granted = attachment.On(&v.Status, n.Node)
		return true, err
	})
	return granted, err
}

// clear reports whether a volume has no abandoned attachment. Otherwise it revokes
// those that it may: this node's once it is written out, and others after their grace.
func (n *node) clear(ctx context.Context, before *v1alpha1.ReplicatedVolume, gone attachment.Gone, r record) (bool, error) {
	volume, abandoned := before.Status.VolumeID, gone.Abandoned(before.Status.Attachments...)
	over, _ := n.grace.Observe(volume, abandoned, time.Now())
	for _, a := range abandoned {
		if a.Node == n.Node {
			return false, n.release(ctx, volume, a.Grant, r)
		}
	}
	if len(over) == 0 {
		return len(abandoned) == 0, nil
	}
	v := before.DeepCopy()
	for _, grant := range over {
		attachment.Revoke(&v.Status, grant)
	}
	if err := kubeapi.PatchStatus(ctx, n.API, before, v); err != nil {
		return false, err
	}
	n.Log.Warn("revoked attachments whose pods are gone and whose nodes did not release them", "volume", volume, "grants", over)
	return false, nil
}

// checkTenant lets a pod have another namespace's volume only through a
// PersistentVolume that is bound in the pod's, which takes an administrator.
func (n *node) checkTenant(ctx context.Context, v *v1alpha1.ReplicatedVolume, h v1alpha1.Holder) error {
	if h.Name == "" || h.Namespace == v.Namespace {
		return nil
	}
	var list corev1.PersistentVolumeList
	if err := n.API.List(ctx, &list); err != nil {
		return fmt.Errorf("list PersistentVolumes: %w", err)
	}
	if slices.ContainsFunc(list.Items, func(pv corev1.PersistentVolume) bool {
		source, claim := pv.Spec.CSI, pv.Spec.ClaimRef
		return source != nil && source.Driver == v1alpha1.DriverName && source.VolumeHandle == v.Status.VolumeID &&
			claim != nil && claim.Namespace == h.Namespace
	}) {
		return nil
	}
	return status.Errorf(codes.PermissionDenied, "volume %s belongs to another namespace, and no PersistentVolume binds it in %s", v.Status.VolumeID, h.Namespace)
}
