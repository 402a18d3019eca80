package csi

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/google/uuid"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

const (
	pollPause = 100 * time.Millisecond
	// patience is how long a call waits for the controller or the agents before it
	// says what it is waiting for. It is less than the callers' timeouts.
	patience = 30 * time.Second
)

var errNoVolume = errors.New("no such volume")

// validID also makes an ID safe as a file name and in a field selector.
func validID(id string) bool {
	parsed, err := uuid.Parse(id)
	return err == nil && parsed.String() == id
}

// findVolume returns the object that holds a volume's data, or errNoVolume. If
// several claim to, it is the oldest, which is the one that the agents serve.
func findVolume(ctx context.Context, api client.Reader, id string) (*v1alpha1.ReplicatedVolume, error) {
	var list v1alpha1.ReplicatedVolumeList
	if validID(id) {
		if err := api.List(ctx, &list, client.MatchingFields{"status.volumeID": id}); err != nil {
			return nil, fmt.Errorf("look for volume %s: %w", id, err)
		}
	}
	var found *v1alpha1.ReplicatedVolume
	for i := range list.Items {
		if v := &list.Items[i]; !kubeapi.Released(v) && (found == nil || v.CreationTimestamp.Before(&found.CreationTimestamp)) {
			found = v
		}
	}
	if found == nil {
		return nil, fmt.Errorf("%w: no ReplicatedVolume has the status.volumeID %q", errNoVolume, id)
	}
	return found, nil
}

// editStatus stores an edit, which it makes again whenever another writer came first.
func editStatus(ctx context.Context, api client.Client, id string, edit func(*v1alpha1.ReplicatedVolumeStatus)) error {
	for {
		before, err := findVolume(ctx, api, id)
		if err != nil {
			return err
		}
		v := before.DeepCopy()
		edit(&v.Status)
		if err := kubeapi.PatchStatus(ctx, api, before, v); !overtaken(err) {
			return err
		}
	}
}

// overtaken reports whether a guarded write found its object changed or deleted.
func overtaken(err error) bool { return apierrors.IsConflict(err) || apierrors.IsNotFound(err) }

// poll repeats a step until it is done or fails. A step that is overtaken has not failed.
func poll(ctx context.Context, step func(waited time.Duration) (done bool, err error)) error {
	for began := time.Now(); ; {
		done, err := step(time.Since(began))
		if !overtaken(err) && (done || err != nil) {
			return err
		}
		if !ctxtime.Sleep(ctx, pollPause) {
			return ctx.Err()
		}
	}
}

func nameOf(v *v1alpha1.ReplicatedVolume) string {
	return "ReplicatedVolume " + v.Namespace + "/" + v.Name
}

// explain returns what the controller has to say against a volume.
func explain(v *v1alpha1.ReplicatedVolume) string {
	for _, kind := range []string{v1alpha1.ConditionPlaced, v1alpha1.ConditionReady} {
		if meta.IsStatusConditionFalse(v.Status.Conditions, kind) {
			return meta.FindStatusCondition(v.Status.Conditions, kind).Message
		}
	}
	return "Check that the Godwit controller is running."
}
