// Package checkpointing takes, deletes and restores checkpoints, for the CLI. It
// refuses at once what the controller would wait for without end.
package checkpointing

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	kubevirtv1 "kubevirt.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/follow"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// Create asks for a checkpoint. Without a name, it gets one after what it holds.
func Create(ctx context.Context, api client.Client, key client.ObjectKey, spec v1alpha1.VolumeCheckpointSpec) (*v1alpha1.VolumeCheckpoint, error) {
	if err := kubeapi.CheckVolumes(ctx, api, key.Namespace, spec.Volumes); err != nil {
		return nil, err
	}
	// What the user may not read is left to the controller.
	absent := func(key client.ObjectKey, object client.Object) bool {
		return apierrors.IsNotFound(api.Get(ctx, key, object))
	}
	machine := client.ObjectKey{Namespace: key.Namespace, Name: spec.VirtualMachine}
	if machine.Name != "" && absent(machine, &kubevirtv1.VirtualMachine{}) && absent(machine, &kubevirtv1.VirtualMachineInstance{}) {
		return nil, fmt.Errorf("namespace %s has no VM %s", machine.Namespace, machine.Name)
	}
	if spec.Repository != "" && absent(client.ObjectKey{Name: spec.Repository}, &v1alpha1.CheckpointRepository{}) {
		return nil, fmt.Errorf("there is no repository %s; kubectl get checkpointrepositories lists them", spec.Repository)
	}
	cp := &v1alpha1.VolumeCheckpoint{ObjectMeta: metav1.ObjectMeta{Namespace: key.Namespace, Name: key.Name}, Spec: spec}
	if key.Name == "" {
		cp.GenerateName = kubeapi.NamePrefix(cmp.Or(spec.VirtualMachine, strings.Join(spec.Volumes, "-")))
	}
	return cp, api.Create(ctx, cp)
}

// Await waits until a checkpoint is Ready, and says when its instant is fixed.
func Await(ctx context.Context, api client.Reader, cp *v1alpha1.VolumeCheckpoint, say func(string)) error {
	tell, taken := follow.News(say), false
	return follow.Until(ctx, api, cp, func(trouble error) (bool, error) {
		if !taken && meta.IsStatusConditionTrue(cp.Status.Conditions, v1alpha1.ConditionTaken) {
			taken = true
			say(fmt.Sprintf("The checkpoint %s is taken: later writes are not in it.", cp.Name))
		}
		done, err := follow.Reached(cp.Status.Conditions, v1alpha1.ConditionReady)
		if err == nil {
			tell(follow.Obstacle(cp.Status.Conditions, v1alpha1.ConditionReady), trouble)
		}
		return done, err
	})
}

// ErrNotFound says that no checkpoint has the name.
var ErrNotFound = errors.New("godwit checkpoint list lists them")

// Get reads a checkpoint that a user has named.
func Get(ctx context.Context, api client.Reader, key client.ObjectKey) (*v1alpha1.VolumeCheckpoint, error) {
	var cp v1alpha1.VolumeCheckpoint
	if err := api.Get(ctx, key, &cp); apierrors.IsNotFound(err) {
		return nil, fmt.Errorf("namespace %s has no checkpoint %s; %w", key.Namespace, key.Name, ErrNotFound)
	} else if err != nil {
		return nil, err
	}
	return &cp, nil
}

// List returns a namespace's checkpoints, oldest first. With a volume, it returns those that hold it.
func List(ctx context.Context, api client.Reader, namespace, volume string) ([]v1alpha1.VolumeCheckpoint, error) {
	var list v1alpha1.VolumeCheckpointList
	if err := api.List(ctx, &list, client.InNamespace(namespace)); err != nil {
		return nil, err
	}
	items := slices.DeleteFunc(list.Items, func(cp v1alpha1.VolumeCheckpoint) bool {
		return volume != "" && !slices.Contains(Volumes(&cp), volume)
	})
	slices.SortStableFunc(items, func(a, b v1alpha1.VolumeCheckpoint) int {
		return cmp.Or(cmp.Compare(a.Namespace, b.Namespace), Instant(&a).Compare(Instant(&b)))
	})
	return items, nil
}

// Instant is when a checkpoint was taken, or else asked for.
func Instant(cp *v1alpha1.VolumeCheckpoint) time.Time {
	if cp.Status.TakenAt != nil {
		return cp.Status.TakenAt.Time
	}
	return cp.CreationTimestamp.Time
}

// Volumes names those that a checkpoint holds, or is to.
func Volumes(cp *v1alpha1.VolumeCheckpoint) (names []string) {
	for _, entry := range cp.Status.Volumes {
		names = append(names, entry.Name)
	}
	if names == nil {
		return cp.Spec.Volumes
	}
	return names
}

// State is Ready, Pending, Damaged, Failed, Deleting, or the reason why a checkpoint is not Ready.
func State(cp *v1alpha1.VolumeCheckpoint) string {
	if cp.DeletionTimestamp != nil {
		return "Deleting"
	}
	for _, state := range []string{v1alpha1.ConditionFailed, v1alpha1.ConditionDamaged, v1alpha1.ConditionReady} {
		if meta.IsStatusConditionTrue(cp.Status.Conditions, state) {
			return state
		}
	}
	if ready := meta.FindStatusCondition(cp.Status.Conditions, v1alpha1.ConditionReady); ready != nil {
		return ready.Reason
	}
	return "Pending"
}

// Delete deletes that checkpoint, and no later one of its name.
func Delete(ctx context.Context, api client.Client, cp *v1alpha1.VolumeCheckpoint) error {
	return client.IgnoreNotFound(api.Delete(ctx, cp, client.Preconditions{UID: &cp.UID}))
}

// AwaitGone waits until a deleted checkpoint is gone.
func AwaitGone(ctx context.Context, api client.Reader, cp *v1alpha1.VolumeCheckpoint, say func(string)) error {
	tell := follow.News(say)
	err := follow.Until(ctx, api, cp, func(trouble error) (bool, error) {
		blocked := meta.FindStatusCondition(cp.Status.Conditions, v1alpha1.ConditionDeletionBlocked)
		tell(cmp.Or(blocked, &metav1.Condition{}).Message, trouble)
		return false, nil
	})
	if errors.Is(err, follow.ErrDeleted) {
		return nil
	}
	return err
}
