package status

import (
	"context"
	"fmt"
	"time"

	coordinationv1 "k8s.io/api/coordination/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// A leader renews its lease every second.
const (
	leaseFresh    = 6 * time.Second
	leasePatience = 2500 * time.Millisecond
)

// Controller is what its lease says of the controller.
type Controller struct {
	// Namespace is Godwit's own, or the usual one if that cannot be seen.
	Namespace string
	// Known is false for a user who may not read the lease.
	Known bool
	// Silent means that none leads, so that statuses are no longer kept up.
	Silent bool
}

// FindController looks for the leader's lease in every namespace.
func FindController(ctx context.Context, api client.Reader) (Controller, error) {
	c := Controller{Namespace: kubeapi.DefaultNamespace}
	lease, err := newestLease(ctx, api)
	if apierrors.IsForbidden(err) {
		return c, nil
	} else if err != nil {
		return c, err
	}
	if c.Known, c.Silent = true, lease == nil; c.Silent {
		return c, nil
	}
	c.Namespace = lease.Namespace
	if held(lease) && time.Since(lease.Spec.RenewTime.Time).Abs() < leaseFresh {
		return c, nil
	}
	// This machine's clock may be what is wrong, so see whether the lease moves.
	if !ctxtime.Sleep(ctx, leasePatience) {
		return c, context.Cause(ctx)
	}
	later, err := newestLease(ctx, api)
	c.Silent = later == nil || !held(later) || later.ResourceVersion == lease.ResourceVersion
	return c, err
}

func held(lease *coordinationv1.Lease) bool {
	return lease.Spec.HolderIdentity != nil && *lease.Spec.HolderIdentity != ""
}

// newestLease passes over one that an earlier installation has left in another namespace.
func newestLease(ctx context.Context, api client.Reader) (newest *coordinationv1.Lease, err error) {
	var leases coordinationv1.LeaseList
	if err := api.List(ctx, &leases, client.MatchingFields{"metadata.name": kubeapi.ControllerLease}); err != nil {
		return nil, fmt.Errorf("look for the controller's lease: %w", err)
	}
	for i, lease := range leases.Items {
		if lease.Spec.RenewTime != nil && (newest == nil || newest.Spec.RenewTime.Before(lease.Spec.RenewTime)) {
			newest = &leases.Items[i]
		}
	}
	return newest, nil
}
