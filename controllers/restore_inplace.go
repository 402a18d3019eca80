package controllers

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/call"
)

// rollBackPatience is how long a restore in place waits to begin. One that was
// forgotten would otherwise undo weeks of writes when its VM next stops.
const rollBackPatience = 15 * time.Minute

// restoreInPlace orders every volume's rollback in one pass, and only once all allow it.
func (r restoreReconciler) restoreInPlace(ctx context.Context, restore *v1alpha1.VolumeRestore) (outcome string, err error) {
	cp, volumes, err := r.rollBackTargets(ctx, restore)
	if late := time.Since(restore.CreationTimestamp.Time) > rollBackPatience; late && !errors.As(err, new(hopeless)) {
		switch begun := restore.Status.CheckpointID != ""; {
		case !begun && (err == nil || call.Reason(err) != ""):
			return "", giveUp("TimedOut", "The restore could not begin within %.0f minutes, and has changed nothing: create another.", rollBackPatience.Minutes())
		case call.Reason(err) != "":
			return "", giveUp("TimedOut", "Only some of the volumes may have been rolled back: create another restore. %v", err)
		}
	}
	if err != nil {
		return "", err
	}
	if restore.Status.CheckpointID == "" {
		// This is stored first, so that a restore without it is known to have changed nothing.
		restore.Status.CheckpointID = cp.Status.ID
		for i, v := range volumes {
			restore.Status.Volumes = append(restore.Status.Volumes, v1alpha1.RestoredVolume{Name: v.Name, From: cp.Status.Volumes[i].Name})
		}
		return "", call.Refuse("Starting", "The volumes are about to be rolled back.")
	}
	var waiting []string
	for i, v := range volumes {
		done, err := r.rollBack(ctx, v, cp, cp.Status.Volumes[i].Name, restore.UID)
		if err != nil {
			return "", err
		}
		if !done {
			waiting = append(waiting, v.Name)
		}
	}
	if len(waiting) > 0 {
		return "", call.Refuse("Starting", "Volumes that are still being rolled back: %s.", some(waiting))
	}
	return fmt.Sprintf("The volumes read as they did in the checkpoint %s.", cp.Name), nil
}

// rollBackTargets returns the volume of each of the checkpoint's entries, and
// refuses if one that has yet to get its order cannot take it.
func (r restoreReconciler) rollBackTargets(ctx context.Context, restore *v1alpha1.VolumeRestore) (*v1alpha1.VolumeCheckpoint, []*v1alpha1.ReplicatedVolume, error) {
	cp, err := r.checkpointOf(ctx, restore)
	if err != nil {
		return nil, nil, err
	}
	var volumes []*v1alpha1.ReplicatedVolume
	for _, entry := range cp.Status.Volumes {
		v, err := find[v1alpha1.ReplicatedVolume](ctx, r.live, restore.Namespace, entry.Name)
		if err != nil {
			return nil, nil, err
		}
		if v == nil {
			return nil, nil, giveUp("VolumeNotFound", "The volume %s no longer exists: restore without inPlace to make it again.", entry.Name)
		}
		// The ID goes with the data, also through retention and adoption, which a UID does not.
		if dataOf(v) != entry.VolumeID {
			return nil, nil, giveUp("VolumeReplaced", "The volume %s is not the one that the checkpoint was taken of, and only has its name: restore without inPlace.", entry.Name)
		}
		if v.Status.Source == nil || v.Status.Source.Request != restore.UID {
			if err := r.checkUnused(ctx, v); err != nil {
				return nil, nil, err
			}
			if err := r.checkRollBack(ctx, v, cp, entry.Name); err != nil {
				return nil, nil, err
			}
		}
		volumes = append(volumes, v)
	}
	return cp, volumes, nil
}
