// Package promote is the administrator's order to go on with a stale copy.
package promote

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// ErrNotAccepted means that the order was valid, and was not given because the
// loss was not accepted.
var ErrNotAccepted = errors.New("nothing was changed: to go ahead, add --accept-data-loss")

// Order names the copy to promote.
type Order struct {
	Volume client.ObjectKey
	Node   string
	// StatusOutdated says that the status came from a backup, and is not to be believed.
	StatusOutdated bool
	AcceptDataLoss bool
}

// Give checks the order and writes it into the volume's status, where the node's
// agent finds it. With success or ErrNotAccepted it returns what may be lost.
func Give(ctx context.Context, c client.Client, order Order) (loss string, err error) {
	err = retry.RetryOnConflict(retry.DefaultRetry, func() error {
		var v v1alpha1.ReplicatedVolume
		if err := c.Get(ctx, order.Volume, &v); err != nil {
			return err
		}
		before := v.DeepCopy()
		switch {
		case v.DeletionTimestamp != nil:
			err = errors.New("the volume is being deleted")
		case kubeapi.StatusLost(&v):
			loss, err = restore(ctx, c, &v, order.Node)
		case order.StatusOutdated && v.Status.VolumeID != "":
			loss, err = supersede(ctx, c, &v, order.Node)
		default:
			loss, err = check(ctx, c, &v, order.Node)
		}
		if err != nil {
			return err
		}
		if !order.AcceptDataLoss {
			return ErrNotAccepted
		}
		v.Status.Promote = order.Node
		return kubeapi.PatchStatus(ctx, c, before, &v)
	})
	return loss, err
}

func check(ctx context.Context, c client.Reader, v *v1alpha1.ReplicatedVolume, node string) (loss string, err error) {
	if v.Status.Epoch == 0 {
		return "", errors.New("the volume has never had a primary, so no copy is stale: its conditions say what it waits for")
	}
	for _, r := range v.Status.Replicas {
		if !kubeapi.HealthyMember(&v.Status, r) {
			continue
		}
		var member v1alpha1.StorageNode
		if err := c.Get(ctx, client.ObjectKey{Name: r.Node}, &member); client.IgnoreNotFound(err) != nil {
			return "", err
		}
		if kubeapi.NodeReady(&member) {
			return "", fmt.Errorf("%s is ready and holds every write, so the volume needs no promotion", r.Node)
		}
	}
	switch r := kubeapi.ReplicaOn(&v.Status, node); {
	case r != nil && r.Leaving:
		return "", fmt.Errorf("the copy on %s is leaving and may be freed at any moment: pick another", node)
	case r != nil && r.Fault != "":
		return "", fmt.Errorf("the copy on %s has failed (%s): pick another", node, r.Fault)
	case r == nil || r.ID == "":
		return "", fmt.Errorf("%s has no copy of the volume: pick a node that has an id in status.replicas", node)
	case kubeapi.HealthyMember(&v.Status, *r):
		return "", fmt.Errorf("the copy on %s holds every write: start its agent, and it takes over by itself", node)
	case r.Incomplete:
		return "", fmt.Errorf("the copy on %s is new or half caught up, and holds no state that the volume ever had: pick another", node)
	}
	return fmt.Sprintf("Every write since the copy on %s was last in sync will be lost, flushed or not. "+
		"Every other copy will be overwritten to match it, also those that return later. "+
		"Stop any VM that uses the volume first, and check its file systems afterwards.", node), nil
}

// restore rebuilds a lost status around one node's copy.
func restore(ctx context.Context, c client.Reader, v *v1alpha1.ReplicatedVolume, node string) (loss string, err error) {
	id := v.Annotations[v1alpha1.VolumeIDAnnotation]
	if err := checkUnclaimed(ctx, c, id, node); err != nil {
		return "", err
	}
	v.Status.VolumeID, v.Status.Size = id, kubeapi.WantedSize(v)
	return supersede(ctx, c, v, node)
}

// supersede starts a membership that is newer than any that an agent has seen.
func supersede(ctx context.Context, c client.Reader, v *v1alpha1.ReplicatedVolume, node string) (loss string, err error) {
	if err := c.Get(ctx, client.ObjectKey{Name: node}, &v1alpha1.StorageNode{}); err != nil {
		return "", fmt.Errorf("pick a node that kubectl get storagenodes lists: %w", err)
	}
	switch r := kubeapi.ReplicaOn(&v.Status, node); {
	case r == nil:
		v.Status.Replicas = append(v.Status.Replicas, v1alpha1.Replica{Node: node})
	case r.Leaving:
		return "", fmt.Errorf("the copy on %s is leaving and may be freed at any moment: pick another", node)
	}
	// The true epoch and revision are unknown, but each took a write to the API
	// server, and they stay far below the number of seconds since 1970.
	now := max(time.Now().Unix(), v.Status.Revision+1, v.Status.Epoch+1)
	v.Status.Membership = v1alpha1.Membership{Revision: now, Epoch: now}
	return fmt.Sprintf("Without a status to trust, nothing says whether %[1]s has the latest copy, or any. "+
		"Writes that it lacks will be lost, and with no copy there the order has no effect. "+
		"Other copies may be overwritten to match it. Look for the folder volumes/%[2]s in the data folder of %[1]s first, "+
		"and make sure that this data belongs to the namespace %[3]s.", node, v.Status.VolumeID, v.Namespace), nil
}

// checkUnclaimed refuses an annotation that was copied from another volume,
// whose data the promotion would take over.
func checkUnclaimed(ctx context.Context, c client.Reader, id, node string) error {
	var volumes v1alpha1.ReplicatedVolumeList
	if err := c.List(ctx, &volumes); err != nil {
		return err
	}
	for _, other := range volumes.Items {
		if other.Status.VolumeID == id {
			return fmt.Errorf("the data belongs to the volume %s/%s: remove the annotation %s to get a new, empty volume",
				other.Namespace, other.Name, v1alpha1.VolumeIDAnnotation)
		}
	}
	if err := c.Get(ctx, client.ObjectKey{Name: id}, &v1alpha1.RetainedVolume{}); err == nil {
		return fmt.Errorf("the data is retained, and can be had with no loss: create the volume without the annotation and with spec.retainedVolume: %s", id)
	} else if !apierrors.IsNotFound(err) {
		return err
	}
	var tombstones v1alpha1.VolumeTombstoneList
	if err := c.List(ctx, &tombstones); err != nil {
		return err
	}
	for _, tombstone := range tombstones.Items {
		if tombstone.Spec.VolumeID == id && (tombstone.Name == id || slices.Contains(tombstone.Spec.Nodes, node)) {
			return fmt.Errorf("the VolumeTombstone %s orders the data freed: delete it first if a copy is left to save", tombstone.Name)
		}
	}
	return nil
}
