package kube

import (
	"context"
	"fmt"
	"slices"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
)

// neededRecheck is how soon a tombstone is looked at again while its volume needs the copy.
const neededRecheck = 500 * time.Millisecond

func (c *Cluster) followTombstones(ctx context.Context) {
	f := follower[*v1alpha1.VolumeTombstone]{
		api:     c.api,
		newList: func() client.ObjectList { return &v1alpha1.VolumeTombstoneList{} },
		put: func(tombstone *v1alpha1.VolumeTombstone) {
			if c.owes(tombstone) {
				c.tombstoneQueue.Add(tombstone.Name)
			}
		},
		drop: func(*v1alpha1.VolumeTombstone) {},
	}
	f.run(ctx, c.warner(ctx, "watch tombstones"))
}

func (c *Cluster) owes(tombstone *v1alpha1.VolumeTombstone) bool {
	return slices.Contains(tombstone.Spec.Nodes, c.Node) && !slices.Contains(tombstone.Status.Freed, c.Node)
}

// obey frees a copy and then says so.
func (c *Cluster) obey(ctx context.Context, name string) error {
	// The watch is only a hint. Once this node has acknowledged, it may hold a new
	// copy, which an old view of the tombstone would destroy.
	var tombstone v1alpha1.VolumeTombstone
	if err := c.get(ctx, client.ObjectKey{Name: name}, &tombstone); err != nil || !c.owes(&tombstone) {
		return client.IgnoreNotFound(err)
	}
	id := engine.VolumeID(tombstone.Spec.VolumeID)
	switch spare, err := c.spare(ctx, id); {
	case err != nil:
		return err
	case !spare:
		c.tombstoneQueue.AddAfter(name, neededRecheck)
		return nil
	}
	// Read again: a tombstone can be withdrawn until its volume lets go of the data.
	uid := tombstone.UID
	if err := c.get(ctx, client.ObjectKey{Name: name}, &tombstone); err != nil || tombstone.UID != uid {
		return client.IgnoreNotFound(err)
	}

	if err := c.engine.Free(id); err != nil {
		return fmt.Errorf("volume %s: %w", id, err)
	}
	c.forgetReport(id)

	before := tombstone.DeepCopy()
	tombstone.Status.Freed = append(tombstone.Status.Freed, c.Node)
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	if err := kubeapi.PatchStatus(ctx, c.api, before, &tombstone); err != nil {
		return client.IgnoreNotFound(err)
	}
	c.Log.Info("freed a copy", "volumeID", id)
	return nil
}

// spare reports whether no volume counts on this node's copy. A tombstone that
// was restored from a backup, mistyped, or written by a deposed controller
// therefore cannot destroy a copy in use.
func (c *Cluster) spare(ctx context.Context, id engine.VolumeID) (bool, error) {
	c.assigning.Lock()
	assigned := c.volume(id)
	c.assigning.Unlock()
	if assigned == nil {
		return true, nil
	}
	if assigned.Status.VolumeID != string(id) || kubeapi.Needed(&assigned.Status, c.Node) {
		return false, nil
	}
	// The engine must have had the present version. Given an older one after Free,
	// it could create the copy again.
	var stored v1alpha1.ReplicatedVolume
	err := c.get(ctx, client.ObjectKeyFromObject(assigned), &stored)
	return err == nil && stored.ResourceVersion == assigned.ResourceVersion, client.IgnoreNotFound(err)
}

func (c *Cluster) get(ctx context.Context, key client.ObjectKey, object client.Object) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	return c.api.Get(ctx, key, object)
}
