package kube

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/node-agent/internal/lockstep"
	"github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// Amend implements lockstep.Registry.
func (c *Cluster) Amend(ctx context.Context, namespace, name string, edit func(*lockstep.Volume) error) (lockstep.Volume, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	for {
		v := &v1alpha1.ReplicatedVolume{}
		if err := c.api.Get(ctx, client.ObjectKey{Namespace: namespace, Name: name}, v); apierrors.IsNotFound(err) || err == nil && kubeapi.Released(v) {
			return lockstep.Volume{}, lockstep.ErrNoVolume
		} else if err != nil {
			return lockstep.Volume{}, err
		}
		volume, err := pairVolumeOf(v)
		if err == nil {
			err = edit(&volume)
		}
		if err != nil || volume.Config.Membership.Revision == uint64(v.Status.Revision) {
			return volume, err
		}
		amended := v.DeepCopy()
		amended.Status.Membership, amended.Status.Pair = storedForm(volume.Config.Membership), storedPair(volume.Pair)
		if amended.Status.Epoch != v.Status.Epoch {
			amended.Status.Promote = ""
		}
		if err := kubeapi.PatchStatus(ctx, c.api, v, amended); err == nil {
			return pairVolumeOf(amended)
		} else if !apierrors.IsConflict(err) {
			return lockstep.Volume{}, fmt.Errorf("change the pair of %s: %w", export(v), err)
		}
	}
}

// Known implements lockstep.Registry.
func (c *Cluster) Known(namespace, name string) (lockstep.Volume, error) {
	select {
	case <-c.volumesKnown:
	default:
		return lockstep.Volume{}, errors.New("the agent has not heard from the API server yet")
	}
	// With this lock, the engine knows all that is returned.
	c.assigning.Lock()
	defer c.assigning.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, v := range c.volumes {
		if v.Name == name && v.Namespace == namespace {
			return pairVolumeOf(v)
		}
	}
	return lockstep.Volume{}, lockstep.ErrNoVolume
}

// Pairs implements lockstep.Registry.
func (c *Cluster) Pairs() (volumes []lockstep.Volume) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, v := range c.volumes {
		if v.Status.Pair == nil {
			continue
		}
		if volume, err := pairVolumeOf(v); err == nil {
			volumes = append(volumes, volume)
		}
	}
	return volumes
}

// PairsChanged implements lockstep.Registry.
func (c *Cluster) PairsChanged() <-chan struct{} { return c.pairsChanged }

// notePairLocked is called when a version of a volume, which may be nil, comes or goes.
func (c *Cluster) notePairLocked(v *v1alpha1.ReplicatedVolume) {
	if v != nil && v.Status.Pair != nil {
		select {
		case c.pairsChanged <- struct{}{}:
		default:
		}
	}
}

func pairVolumeOf(v *v1alpha1.ReplicatedVolume) (lockstep.Volume, error) {
	if !kubeapi.Initialised(v) {
		return lockstep.Volume{}, fmt.Errorf("volume %s has no status: its conditions say why", export(v))
	}
	a, err := assignmentOf(v)
	volume := lockstep.Volume{ID: a.ID, Namespace: v.Namespace, Name: v.Name, Config: a.Config, ActiveActive: v.Spec.Mode == v1alpha1.ModeActiveActive}
	volume.Attached, volume.Deleted = len(v.Status.Attachments) > 0, v.DeletionTimestamp != nil
	volume.Filling = meta.IsStatusConditionFalse(v.Status.Conditions, v1alpha1.ConditionFilled)
	if stored := v.Status.Pair; stored != nil {
		volume.Pair = lockstep.Pair{Volumes: stored.Volumes, Grant: replication.Grant(stored.Grant), Primary: sideOf(&stored.Primary), Secondary: sideOf(stored.Secondary)}
	}
	return volume, err
}

func sideOf(stored *v1alpha1.PairSide) lockstep.Side {
	if stored == nil {
		return lockstep.Side{}
	}
	id, _ := strconv.ParseUint(stored.Replica, 16, 64) // the schema admits only this or nothing
	return lockstep.Side{VM: stored.VM, Node: replication.Node(stored.Node), Contact: stored.Contact, Replica: replication.ReplicaID(id)}
}

func storedPair(pair lockstep.Pair) *v1alpha1.Pair {
	if pair.Primary.VM == "" {
		return nil
	}
	side := func(s lockstep.Side) v1alpha1.PairSide {
		return v1alpha1.PairSide{VM: s.VM, Node: string(s.Node), Contact: s.Contact, Replica: formatID(s.Replica)}
	}
	stored := &v1alpha1.Pair{State: v1alpha1.PairAlone, Volumes: pair.Volumes, Grant: int64(pair.Grant), Primary: side(pair.Primary)}
	if pair.Secondary.VM != "" {
		stored.State, stored.Secondary = v1alpha1.PairJoining, new(side(pair.Secondary))
	}
	if pair.Paired() {
		stored.State = v1alpha1.PairPaired
	}
	return stored
}

// addPair puts into a membership what the protocol must know of a pair.
func addPair(m *replication.Membership, pair *v1alpha1.Pair) {
	if pair == nil {
		return
	}
	m.Writer = replication.Grant(pair.Grant)
	m.Grants = append(m.Grants, m.Writer)
	if pair.State == v1alpha1.PairPaired && pair.Secondary != nil {
		m.Secondary = replication.Node(pair.Secondary.Node)
	}
}

// endOverruledPair cuts both VMs off if an administrator has promoted the secondary's copy.
func endOverruledPair(status *v1alpha1.ReplicatedVolumeStatus) {
	if pair := status.Pair; pair != nil && pair.State == v1alpha1.PairPaired && status.Primary != pair.Primary.Node {
		status.Pair = nil
	}
}
