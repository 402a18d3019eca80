package kube

import (
	"context"
	"sync"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
)

func (c *Cluster) followVolumes(ctx context.Context) {
	f := follower[*v1alpha1.ReplicatedVolume]{
		api:     c.api,
		newList: func() client.ObjectList { return &v1alpha1.ReplicatedVolumeList{} },
		put:     c.putVolume,
		drop:    c.dropVolume,
		listed:  sync.OnceFunc(func() { close(c.volumesKnown) }),
	}
	f.run(ctx, c.warner(ctx, "watch volumes"))
}

func (c *Cluster) putVolume(v *v1alpha1.ReplicatedVolume) {
	c.assigning.Lock()
	defer c.assigning.Unlock()
	if kubeapi.Released(v) {
		c.dropVolume(v)
		return
	}
	id, known := c.idOf(v)
	if named := engine.VolumeID(v.Status.VolumeID); kubeapi.Initialised(v) && named != id {
		c.dropVolume(v)
		if owner := c.volume(named); owner != nil {
			c.Log.Error("volume ignored: another has the same volume ID", "volume", export(v), "other", export(owner))
			return
		}
		id, known = named, true
	}
	if !known {
		return
	}
	// With its status gone, a volume goes on under its last assignment.
	c.remember(id, v)
	if v.Status.VolumeID != string(id) {
		return
	}
	assignment, err := assignmentOf(v)
	if err != nil {
		c.Log.Error("volume's status ignored", "volume", export(v), "error", err)
		return
	}
	c.engine.Assign(assignment)
	c.reportQueue.Add(id)
}

func (c *Cluster) dropVolume(v *v1alpha1.ReplicatedVolume) {
	id, known := c.idOf(v)
	if !known {
		return
	}
	c.engine.Forget(id)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.notePairLocked(c.volumes[id])
	delete(c.ids, v.UID)
	delete(c.volumes, id)
	c.catalog.touch()
}

func (c *Cluster) remember(id engine.VolumeID, v *v1alpha1.ReplicatedVolume) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.notePairLocked(c.volumes[id])
	c.notePairLocked(v)
	c.ids[v.UID], c.volumes[id] = id, v
	c.catalog.touch()
}

func (c *Cluster) idOf(v *v1alpha1.ReplicatedVolume) (engine.VolumeID, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	id, ok := c.ids[v.UID]
	return id, ok
}

// volume returns the last version seen, which the caller must not change, or nil.
func (c *Cluster) volume(id engine.VolumeID) *v1alpha1.ReplicatedVolume {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.volumes[id]
}
