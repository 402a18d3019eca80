package controllers

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// A tombstone's name follows from what it frees, so creating it twice is harmless.

// buryVolume orders every copy of a volume freed.
func (t *term) buryVolume(ctx context.Context, volumeID string, replicas []v1alpha1.Replica) error {
	if len(replicas) == 0 {
		return nil
	}
	return t.bury(ctx, volumeID, volumeID, plan.Holders(replicas))
}

// buryCopy orders one copy freed.
func (t *term) buryCopy(ctx context.Context, volumeID, node string) error {
	name := volumeID + "." + node
	if len(name) > validation.DNS1123SubdomainMaxLength {
		name = fmt.Sprintf("%s.%x", volumeID, sha256.Sum224([]byte(node)))
	}
	return t.bury(ctx, name, volumeID, []string{node})
}

func (t *term) bury(ctx context.Context, name, volumeID string, nodes []string) error {
	err := t.live.Create(ctx, &v1alpha1.VolumeTombstone{
		ObjectMeta: metav1.ObjectMeta{Name: name},
		Spec:       v1alpha1.VolumeTombstoneSpec{VolumeID: volumeID, Nodes: nodes},
	})
	if client.IgnoreAlreadyExists(err) != nil {
		return fmt.Errorf("create tombstone %s: %w", name, err)
	}
	return nil
}

// awaited lists the nodes that have yet to free their copy.
func awaited(tombstone *v1alpha1.VolumeTombstone) []string {
	return slices.DeleteFunc(slices.Clone(tombstone.Spec.Nodes), func(node string) bool {
		return slices.Contains(tombstone.Status.Freed, node)
	})
}

// tombstoneReconciler deletes a tombstone that has no node left to wait for.
type tombstoneReconciler struct{ *term }

func watchTombstones(mgr manager.Manager, t *term) error {
	return builder.ControllerManagedBy(mgr).Named("tombstone").WithOptions(workers(2)).
		For(&v1alpha1.VolumeTombstone{}).
		Complete(tombstoneReconciler{t})
}

func (r tombstoneReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	var tombstone v1alpha1.VolumeTombstone
	if err := r.cached.Get(ctx, request.NamespacedName, &tombstone); err != nil {
		return conclude(0, client.IgnoreNotFound(err))
	}
	nodes := awaited(&tombstone)
	for _, node := range nodes {
		if retired, err := r.retired(ctx, node); err != nil || !retired {
			return conclude(kubeapi.LeaseRenewal+time.Second, err)
		}
	}
	if err := r.remove(ctx, &tombstone); err != nil {
		return conclude(0, err)
	}
	if len(nodes) > 0 {
		r.events.Eventf(&tombstone, nil, corev1.EventTypeWarning, "NodeDeleted", "Abandon",
			"Gave up on freeing volume %s from deleted nodes: %s. Wipe their data folders before using them again.", tombstone.Spec.VolumeID, some(nodes))
	}
	return conclude(0, nil)
}

// retired reports whether a node is gone for good. A missing StorageNode is not
// enough, because a living agent is about to create it again.
func (r tombstoneReconciler) retired(ctx context.Context, node string) (bool, error) {
	err := r.cached.Get(ctx, client.ObjectKey{Name: node}, &v1alpha1.StorageNode{})
	if apierrors.IsNotFound(err) {
		return r.untilAway(node) <= 0, nil
	}
	return false, err
}
