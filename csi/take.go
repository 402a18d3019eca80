package csi

import (
	"context"
	"fmt"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/limits"
	"github.com/godwit-storage/godwit/internal/repository"
)

// cut is a request for a snapshot, or for a group snapshot.
type cut struct {
	name       string
	volumeIDs  []string
	group      bool
	repository string
}

// take returns the request's checkpoint as soon as it is Taken: KubeVirt keeps its
// guest frozen until then. The sidecar repeats the call to learn when it is Ready.
func (c *controller) take(ctx context.Context, r cut, parameters map[string]string) (cp *v1alpha1.VolumeCheckpoint, err error) {
	r.volumeIDs = slices.Compact(slices.Sorted(slices.Values(r.volumeIDs)))
	switch {
	case r.name == "":
		return nil, missing("a name")
	case len(r.volumeIDs) == 0 || r.volumeIDs[0] == "":
		return nil, missing("a source volume ID")
	case len(r.volumeIDs) > limits.MaxCheckpointVolumes:
		return nil, status.Errorf(codes.InvalidArgument, "a group snapshot takes up to %d volumes, not %d: select fewer claims", limits.MaxCheckpointVolumes, len(r.volumeIDs))
	}
	if r.repository, err = parseSnapshotParameters(parameters); err != nil {
		return nil, err
	}
	end, err := c.turns.take(ctx, "snapshot "+r.name)
	if err != nil {
		return nil, err
	}
	defer end()
	err = poll(ctx, func(waited time.Duration) (done bool, err error) {
		if cp, err = c.ensureCheckpoint(ctx, r); err != nil {
			return false, err
		}
		failed, taken := has(cp, v1alpha1.ConditionFailed), cp.Status.TakenAt != nil
		switch {
		case cp.DeletionTimestamp != nil:
			return false, status.Errorf(codes.Aborted, "%s is being deleted", checkpointName(cp))
		case failed && taken:
			// It stays, or a retry would pass off a later instant as the one that was reported.
			return false, status.Errorf(codes.Internal, "%s has failed: take another snapshot. %s", checkpointName(cp), explainCheckpoint(cp))
		case failed:
			return false, c.abandon(ctx, cp, status.Errorf(codes.FailedPrecondition, "%s could not be taken. %s", checkpointName(cp), explainCheckpoint(cp)))
		case taken && !r.takenIn(cp):
			return false, status.Errorf(codes.AlreadyExists, "%s exists with other volumes", checkpointName(cp))
		case !taken && waited > patience:
			return false, status.Errorf(codes.Unavailable, "%s is not taken yet. %s", checkpointName(cp), explainCheckpoint(cp))
		}
		return taken, nil
	})
	return cp, err
}

// abandon removes a checkpoint whose ID no caller has had, and returns the cause.
func (c *controller) abandon(ctx context.Context, cp *v1alpha1.VolumeCheckpoint, cause error) error {
	if err := c.API.Delete(ctx, cp, client.Preconditions{UID: &cp.UID, ResourceVersion: &cp.ResourceVersion}); err != nil {
		return err
	}
	return cause
}

func (r cut) takenIn(cp *v1alpha1.VolumeCheckpoint) bool {
	var ids []string
	for _, s := range snapshotsIn(cp) {
		ids = append(ids, s.volume.VolumeID)
	}
	slices.Sort(ids)
	return slices.Equal(ids, r.volumeIDs)
}

func (r cut) made(cp *v1alpha1.VolumeCheckpoint) bool {
	return cp.Annotations[v1alpha1.ProvisionedAnnotation] == r.name && isGroup(cp) == r.group && cp.Spec.Repository == r.repository
}

// ensureCheckpoint finds or creates the request's checkpoint. One that has been
// taken is found without its volumes, which it outlives.
func (c *controller) ensureCheckpoint(ctx context.Context, r cut) (*v1alpha1.VolumeCheckpoint, error) {
	var namesakes v1alpha1.VolumeCheckpointList
	if err := c.API.List(ctx, &namesakes, client.MatchingFields{"metadata.name": objectName(r.name)}); err != nil {
		return nil, fmt.Errorf("look for the checkpoint of %s: %w", r.name, err)
	}
	for i := range namesakes.Items {
		if cp := &namesakes.Items[i]; r.made(cp) && r.takenIn(cp) {
			return cp, nil
		}
	}
	wanted, err := c.checkpointFor(ctx, r)
	if err != nil {
		return nil, err
	}
	for i := range namesakes.Items {
		if cp := &namesakes.Items[i]; cp.Namespace == wanted.Namespace {
			if !r.made(cp) || !slices.Equal(cp.Spec.Volumes, wanted.Spec.Volumes) {
				return nil, status.Errorf(codes.AlreadyExists, "%s exists with other volumes or parameters", checkpointName(cp))
			}
			return cp, nil
		}
	}
	if _, err := c.openRepository(ctx, wanted); err != nil {
		if call.Reason(err) != "" {
			return nil, status.Errorf(codes.InvalidArgument, "the class's repository %q cannot be used: %v", r.repository, err)
		}
		return nil, err
	}
	if err := c.API.Create(ctx, wanted); client.IgnoreAlreadyExists(err) != nil {
		return nil, fmt.Errorf("create %s: %w", checkpointName(wanted), err)
	}
	return wanted, nil
}

func (c *controller) checkpointFor(ctx context.Context, r cut) (*v1alpha1.VolumeCheckpoint, error) {
	cp := &v1alpha1.VolumeCheckpoint{
		ObjectMeta: metav1.ObjectMeta{Name: objectName(r.name), Annotations: map[string]string{v1alpha1.ProvisionedAnnotation: r.name}},
		Spec:       v1alpha1.VolumeCheckpointSpec{Repository: r.repository},
	}
	if r.group {
		cp.Annotations[groupAnnotation] = "true"
	}
	for _, id := range r.volumeIDs {
		v, err := findVolume(ctx, c.API, id)
		if err != nil {
			return nil, err
		}
		if cp.Namespace != "" && cp.Namespace != v.Namespace {
			return nil, status.Errorf(codes.FailedPrecondition, "%s is not in the namespace %s: a group snapshot takes the volumes of one", nameOf(v), cp.Namespace)
		}
		cp.Namespace, cp.Spec.Volumes = v.Namespace, append(cp.Spec.Volumes, v.Name)
	}
	return cp, nil
}

func (c *controller) openRepository(ctx context.Context, cp *v1alpha1.VolumeCheckpoint) (*repository.Repository, error) {
	return kubeapi.OpenRepository(ctx, c.API, c.Namespace, cp.Spec.Repository, cp.Namespace, c.agents)
}
