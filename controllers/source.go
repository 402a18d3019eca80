package controllers

import (
	"context"
	"errors"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/apimachinery/pkg/types"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/repository"
)

// sourceRecheck is how often a new volume looks whether its source has become usable.
const sourceRecheck = 250 * time.Millisecond

// firstSource returns what a new volume is to read as, and keeps that alive for it.
func (t *term) firstSource(ctx context.Context, v *v1alpha1.ReplicatedVolume) (*v1alpha1.SourceStatus, error) {
	wanted := v.Spec.Source
	if wanted.Checkpoint == "" {
		return t.cloneSource(ctx, v)
	}
	cp, err := find[v1alpha1.VolumeCheckpoint](ctx, t.cached, v.Namespace, wanted.Checkpoint)
	if err != nil {
		return nil, err
	}
	if cp == nil {
		return nil, call.Refuse("SourceNotFound", "there is no VolumeCheckpoint %s in this namespace", wanted.Checkpoint)
	}
	e, err := restorable(cp, wanted.Volume, kubeapi.WantedSize(v))
	if err != nil {
		return nil, err
	}
	return t.hold(ctx, string(v.UID), cp, e, 0)
}

// restorable returns the entry of a checkpoint that a volume of that size can be
// restored from. The name may be empty if there is only one.
func restorable(cp *v1alpha1.VolumeCheckpoint, name string, size int64) (*v1alpha1.CheckpointVolume, error) {
	switch {
	case cp.DeletionTimestamp != nil:
		return nil, call.Refuse("SourceNotFound", "checkpoint %s is being deleted", cp.Name)
	case checkpointIs(cp, v1alpha1.ConditionFailed) || cp.Spec.PinOnly:
		return nil, call.Refuse("SourceFailed", "checkpoint %s will never be Ready: name another", cp.Name)
	case !checkpointIs(cp, v1alpha1.ConditionReady):
		return nil, call.Refuse("SourceNotReady", "checkpoint %s is not Ready yet", cp.Name)
	}
	var names []string
	for i := range cp.Status.Volumes {
		e := &cp.Status.Volumes[i]
		if e.Name == name || name == "" && len(cp.Status.Volumes) == 1 {
			return e, fits(e, size)
		}
		names = append(names, e.Name)
	}
	return nil, call.Refuse("SourceAmbiguous", "set source.volume to one of the volumes of checkpoint %s: %s", cp.Name, some(names))
}

func fits(e *v1alpha1.CheckpointVolume, size int64) error {
	if e.Size > size {
		return call.Refuse("TooSmall", "the volume is smaller than its source %s: raise spec.size to at least %s", e.Name, resource.NewQuantity(e.Size, resource.BinarySI))
	}
	return nil
}

// hold has the repository keep an image for a volume, whatever becomes of the checkpoint.
func (t *term) hold(ctx context.Context, volumeID string, cp *v1alpha1.VolumeCheckpoint, e *v1alpha1.CheckpointVolume, lastGeneration int64) (*v1alpha1.SourceStatus, error) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	repo, err := t.repository(ctx, cp.Spec.Repository, cp.Namespace)
	if err == nil {
		err = repo.Hold(ctx, cp.Namespace, volumeID, cp.Status.ID, e.Name)
	}
	if errors.Is(err, repository.ErrNotFound) {
		return nil, call.Refuse("SourceNotFound", "checkpoint %s is no longer in repository %s", cp.Name, cp.Spec.Repository)
	} else if err != nil {
		return nil, repositoryTrouble(cp.Spec.Repository, err)
	}
	image := v1alpha1.CheckpointVolume{Name: e.Name, VolumeID: e.VolumeID, Size: e.Size, Position: e.Position, Root: e.Root}
	return &v1alpha1.SourceStatus{Generation: nextID(lastGeneration), Checkpoint: cp.Name, Repository: cp.Spec.Repository, Image: image}, nil
}

// checkRollBack says why a volume cannot be rolled back to an entry of a checkpoint now.
func (t *term) checkRollBack(ctx context.Context, v *v1alpha1.ReplicatedVolume, cp *v1alpha1.VolumeCheckpoint, entry string) error {
	if _, err := restorable(cp, entry, v.Status.Size); err != nil {
		return err
	}
	if err := checkSettled(v); err != nil {
		return err
	}
	switch source := v.Status.Source; {
	case v.DeletionTimestamp != nil:
		return call.Refuse("VolumeDeleted", "volume %s is being deleted", v.Name)
	case checkpointIs(cp, v1alpha1.ConditionDamaged):
		return call.Refuse("SourceDamaged", "checkpoint %s is damaged, so it may not replace the data of volume %s: restore it as a new volume", cp.Name, v.Name)
	case len(v.Status.Attachments) > 0:
		return call.Refuse("InUse", "volume %s is attached on %s: stop its VM or pods", v.Name, v.Status.Attachments[0].Node)
	case v.Status.Pair != nil:
		return call.Refuse("InUse", "volume %s has a VM on %s: stop it, or run godwit lockstep release if it has ended", v.Name, v.Status.Pair.Primary.Node)
	case source != nil && source.Filled && !source.Released:
		// That release would take the new hold with it.
		return call.Refuse("Busy", "volume %s has yet to let go of its last source, which waits for its checkpoints to be stored", v.Name)
	}
	description, err := t.describe(ctx, v)
	switch {
	case err != nil:
		return err
	case description.ReadOnly:
		return call.Refuse("ReadOnly", "volume %s is the far copy of a mirror: promote it first", v.Name)
	case description.Clients > 0:
		return call.Refuse("InUse", "volume %s is open on an NBD socket: close it", v.Name)
	}
	return nil
}

// rollBack makes a detached volume read as an entry of a checkpoint, once for each
// request. Call it until it is done.
func (t *term) rollBack(ctx context.Context, v *v1alpha1.ReplicatedVolume, cp *v1alpha1.VolumeCheckpoint, entry string, request types.UID) (done bool, err error) {
	var generation int64
	if last := v.Status.Source; last != nil {
		if generation = last.Generation; last.Request == request {
			return last.Applied, nil
		}
	}
	if err := t.checkRollBack(ctx, v, cp, entry); err != nil {
		return false, err
	}
	e, _ := restorable(cp, entry, v.Status.Size)
	before := v.DeepCopy()
	if v.Status.Source, err = t.hold(ctx, v.Status.VolumeID, cp, e, generation); err != nil {
		return false, err
	}
	// Under a new revision, so that no primary admits a later attachment ahead of it.
	v.Status.Source.Request = request
	v.Status.Revision++
	meta.RemoveStatusCondition(&v.Status.Conditions, v1alpha1.ConditionFilled)
	return false, kubeapi.PatchStatus(ctx, t.live, before, v)
}
