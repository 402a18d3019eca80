package kube

import (
	"context"
	"fmt"
	"slices"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// swapsMax bounds the swaps in flight. When a node dies, hundreds are due at once. A
// server that shared its time among them all could finish none before its deadline.
const swapsMax = 32

// swapTimeout counts from when a swap gets its turn, for the same reason.
const swapTimeout = 3 * time.Second

// Swap implements engine.Cluster. It also refuses, by returning what is stored,
// to add a member that is leaving or not placed: the controller frees a leaving
// copy as soon as it sees it outside the set.
func (c *Cluster) Swap(ctx context.Context, id engine.VolumeID, next replication.Membership) (replication.Membership, error) {
	select {
	case c.swaps <- struct{}{}:
		defer func() { <-c.swaps }()
	case <-ctx.Done():
		return replication.Membership{}, fmt.Errorf("swap: wait for those of other volumes: %w", ctx.Err())
	}
	v := c.volume(id)
	if v == nil {
		return replication.Membership{}, fmt.Errorf("swap: no volume has the ID %s", id)
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), swapTimeout)
	defer cancel()
	wanted := storedForm(next)
	// The cached version saves a round trip when it is current. The write is
	// guarded, so it can do no harm; but only the server's version can refuse.
	for live := false; ; live = true {
		switch owns := v.Status.VolumeID == string(id) && !kubeapi.Released(v); {
		case owns && admits(&v.Status, wanted):
			swapped := v.DeepCopy()
			swapped.Status.Membership = wanted
			// Any swap shows a live primary, so an order must not linger to fire later.
			swapped.Status.Promote = ""
			endOverruledPair(&swapped.Status)
			err := kubeapi.PatchStatus(ctx, c.api, v, swapped)
			if err == nil {
				return membershipOf(swapped)
			}
			if !apierrors.IsConflict(err) {
				return replication.Membership{}, fmt.Errorf("swap the membership of %s: %w", export(v), err)
			}
		case live && owns:
			return membershipOf(v)
		case live:
			return replication.Membership{}, fmt.Errorf("swap: %s is deleted or has lost its status", export(v))
		}
		stored := &v1alpha1.ReplicatedVolume{}
		if err := c.api.Get(ctx, client.ObjectKeyFromObject(v), stored); err != nil {
			return replication.Membership{}, fmt.Errorf("read the membership of %s: %w", export(v), err)
		}
		if stored.UID != v.UID {
			return replication.Membership{}, fmt.Errorf("swap: %s is deleted", export(v))
		}
		v = stored
	}
}

func admits(status *v1alpha1.ReplicatedVolumeStatus, next v1alpha1.Membership) bool {
	unwelcome := func(member v1alpha1.Member) bool {
		r := kubeapi.ReplicaOn(status, member.Node)
		return (r == nil || r.Leaving) && !slices.Contains(status.InSync, member)
	}
	// A copy outside the set takes over only while the order to do so stands.
	entitled := status.Epoch == 0 || status.Promote == next.Primary ||
		slices.ContainsFunc(next.InSync, func(m v1alpha1.Member) bool { return m.Node == next.Primary && slices.Contains(status.InSync, m) })
	return status.Revision == next.Revision-1 && entitled && !slices.ContainsFunc(next.InSync, unwelcome)
}
