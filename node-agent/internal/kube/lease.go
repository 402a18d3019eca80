package kube

import (
	"context"
	"time"

	coordinationv1 "k8s.io/api/coordination/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// renewLease tells the controller that this agent can take copies. It begins
// once peers can find the agent and it has a certificate to show them.
func (c *Cluster) renewLease(ctx context.Context) {
	warn := c.warner(ctx, "renew this node's lease")
	for pause := time.Duration(0); ctxtime.Sleep(ctx, pause); {
		self := c.getSelf()
		if _, err := c.Identity.Certificate(); err != nil || self == nil || self.Status.Address != c.Address {
			pause = retryPause / 5
			continue
		}
		pause = kubeapi.LeaseRenewal
		if err := c.storeLease(ctx, self); err != nil {
			warn(err)
			pause = retryPause
		}
	}
}

func (c *Cluster) storeLease(ctx context.Context, self *v1alpha1.StorageNode) error {
	ctx, cancel := context.WithTimeout(ctx, kubeapi.LeaseDuration/2)
	defer cancel()
	lease := &coordinationv1.Lease{
		ObjectMeta: metav1.ObjectMeta{
			Namespace: c.Namespace,
			Name:      kubeapi.LeaseName(c.Node),
			OwnerReferences: []metav1.OwnerReference{
				{APIVersion: v1alpha1.GroupVersion.String(), Kind: "StorageNode", Name: self.Name, UID: self.UID},
			},
		},
		Spec: coordinationv1.LeaseSpec{
			HolderIdentity:       new(c.Node),
			LeaseDurationSeconds: new(int32(kubeapi.LeaseDuration / time.Second)),
			RenewTime:            new(metav1.NowMicro()),
		},
	}
	err := c.api.Patch(ctx, lease, client.Merge)
	if apierrors.IsNotFound(err) {
		return c.api.Create(ctx, lease)
	}
	return err
}
