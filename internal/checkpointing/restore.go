package checkpointing

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/follow"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// Restore asks for all of a checkpoint's volumes, and its VM.
func Restore(ctx context.Context, api client.Client, cp *v1alpha1.VolumeCheckpoint, prefix string, inPlace bool) (*v1alpha1.VolumeRestore, error) {
	restore := &v1alpha1.VolumeRestore{
		ObjectMeta: metav1.ObjectMeta{Namespace: cp.Namespace, GenerateName: kubeapi.NamePrefix(cp.Name)},
		Spec:       v1alpha1.VolumeRestoreSpec{Checkpoint: cp.Name, Prefix: prefix, InPlace: inPlace},
	}
	// If an interrupt cut this short, a rollback could be ordered and not withdrawn.
	return restore, api.Create(context.WithoutCancel(ctx), restore)
}

// AwaitRestore waits until a restore has completed. It withdraws one whose names are
// taken, and one in place that has not begun when ctx ends: either could otherwise
// take effect long after its user has given it up.
func AwaitRestore(ctx context.Context, api client.Client, restore *v1alpha1.VolumeRestore, say func(string)) error {
	tell, nameTaken := follow.News(say), false
	err := follow.Until(ctx, api, restore, func(trouble error) (bool, error) {
		obstacle := follow.Obstacle(restore.Status.Conditions, v1alpha1.ConditionCompleted)
		if c := meta.FindStatusCondition(restore.Status.Conditions, v1alpha1.ConditionCompleted); c != nil && c.Reason == "NameTaken" {
			nameTaken = true
			return false, errors.New(obstacle)
		}
		done, err := follow.Reached(restore.Status.Conditions, v1alpha1.ConditionCompleted)
		if err == nil {
			tell(obstacle, trouble)
		}
		return done, err
	})
	cutShort := err != nil && ctx.Err() != nil
	if nameTaken || cutShort && restore.Spec.InPlace {
		switch withdrawn, failure := withdraw(context.WithoutCancel(ctx), api, restore); {
		case failure != nil:
			return errors.Join(err, fmt.Errorf("the VolumeRestore %s still stands: %w", restore.Name, failure))
		case withdrawn && nameTaken:
			return fmt.Errorf("%w The flags for that are --prefix, --to and --in-place", err)
		case withdrawn:
			return fmt.Errorf("%w. The restore had not begun, and is withdrawn", err)
		}
	}
	if cutShort {
		return fmt.Errorf("%w. The VolumeRestore %s goes on", err, restore.Name)
	}
	return err
}

// withdraw deletes a restore unless it has begun. The controller records the
// checkpoint's ID before it rolls anything back, and the precondition sees that.
func withdraw(ctx context.Context, api client.Client, restore *v1alpha1.VolumeRestore) (withdrawn bool, err error) {
	err = retry.RetryOnConflict(retry.DefaultRetry, func() error {
		var now v1alpha1.VolumeRestore
		if err := api.Get(ctx, client.ObjectKeyFromObject(restore), &now); err != nil {
			return err
		}
		if withdrawn = now.Status.CheckpointID == ""; !withdrawn {
			return nil
		}
		return api.Delete(ctx, &now, client.Preconditions{UID: &restore.UID, ResourceVersion: &now.ResourceVersion})
	})
	return withdrawn, err
}

// RestoreVolume makes a new volume from one of a checkpoint's, which may go unnamed if it is the only one.
func RestoreVolume(ctx context.Context, api client.Client, cp *v1alpha1.VolumeCheckpoint, from, to string) (*v1alpha1.ReplicatedVolume, error) {
	entries := cp.Status.Volumes
	i := slices.IndexFunc(entries, func(e v1alpha1.CheckpointVolume) bool { return e.Name == from || from == "" && len(entries) == 1 })
	switch state := State(cp); {
	case state != v1alpha1.ConditionReady && state != v1alpha1.ConditionDamaged:
		return nil, fmt.Errorf("the checkpoint is not Ready, but %s. %s", state, follow.Obstacle(cp.Status.Conditions, v1alpha1.ConditionReady))
	case i < 0:
		return nil, fmt.Errorf("choose one of the checkpoint's volumes with --volume: %s", strings.Join(Volumes(cp), ", "))
	case api.Get(ctx, client.ObjectKey{Namespace: cp.Namespace, Name: to}, &corev1.PersistentVolumeClaim{}) == nil:
		return nil, fmt.Errorf("the PersistentVolumeClaim %s already exists: choose another name", to)
	}
	entry := entries[i]
	v := &v1alpha1.ReplicatedVolume{
		ObjectMeta: metav1.ObjectMeta{Namespace: cp.Namespace, Name: to},
		Spec: v1alpha1.ReplicatedVolumeSpec{
			Size: *resource.NewQuantity(entry.Size, resource.BinarySI), Replicas: entry.Replicas, IOLimits: entry.IOLimits,
			Source: &v1alpha1.VolumeSource{Checkpoint: cp.Name, Volume: entry.Name},
		},
	}
	if entry.Claim != nil {
		v.Spec.Claim = *entry.Claim
	}
	return v, api.Create(ctx, v)
}

// AwaitVolume waits until a restored volume can be used, which is before it is filled.
func AwaitVolume(ctx context.Context, api client.Reader, v *v1alpha1.ReplicatedVolume, say func(string)) error {
	tell := follow.News(say)
	return follow.Until(ctx, api, v, func(trouble error) (bool, error) {
		tell(follow.Obstacle(v.Status.Conditions, v1alpha1.ConditionReady), trouble)
		return follow.Reached(v.Status.Conditions, v1alpha1.ConditionReady)
	})
}
