package controllers

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/repository"
)

// busyPatience is how long another cluster's collector may keep a namespace to
// itself. Stopping it is always safe, and only wastes its work.
const busyPatience = time.Hour

// inRepository reports whether the checkpoint's manifest has been stored.
func inRepository(c *v1alpha1.VolumeCheckpoint) bool {
	return c.Status.ID != "" && (checkpointIs(c, v1alpha1.ConditionReady) || checkpointIs(c, v1alpha1.ConditionDamaged))
}

// storedCheckpoints returns the namespace's objects that the repository should have a manifest of.
func (j repositoryJob) storedCheckpoints(ctx context.Context, namespace string) (stored []v1alpha1.VolumeCheckpoint, ids []string, err error) {
	var list v1alpha1.VolumeCheckpointList
	err = j.cached.List(ctx, &list, client.InNamespace(namespace))
	for i := range list.Items {
		if c := &list.Items[i]; c.Spec.Repository == j.repo.Name && inRepository(c) && c.DeletionTimestamp == nil {
			stored, ids = append(stored, *c), append(ids, c.Status.ID)
		}
	}
	return stored, ids, err
}

// collect frees space in the given namespaces, or in all.
func (j repositoryJob) collect(ctx context.Context, namespaces map[string]bool, all bool) (failed error) {
	if all {
		names, err := j.opened.Namespaces(ctx)
		if err != nil {
			j.mu.Lock()
			defer j.mu.Unlock()
			j.collecting.wanted = true
			return err
		}
		for _, name := range names {
			namespaces[name] = true
		}
	}
	bytes := map[string]int64{}
	for _, namespace := range slices.Sorted(maps.Keys(namespaces)) {
		result, err := j.collectIn(ctx, namespace)
		j.mu.Lock()
		if !errors.Is(err, repository.ErrBusy) {
			delete(j.busySince, namespace)
		} else if j.busySince[namespace].IsZero() {
			j.busySince[namespace] = time.Now()
		}
		if delete(j.uncollected, namespace); err == nil {
			bytes[namespace] = result.StoredBytes
		} else {
			j.uncollected[namespace], failed = err, cmp.Or(failed, err)
			j.shrunk[namespace] = true
		}
		j.mu.Unlock()
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if all {
		j.visitedAll = time.Now()
	}
	if j.bytes == nil {
		j.bytes = map[string]int64{}
	}
	maps.Copy(j.bytes, bytes)
	if failed == nil {
		j.collected = new(metav1.Now().Rfc3339Copy())
	}
	return failed
}

func (j repositoryJob) collectIn(ctx context.Context, namespace string) (repository.Collected, error) {
	_, expected, err := j.storedCheckpoints(ctx, namespace)
	if err != nil {
		return repository.Collected{}, err
	}
	j.mu.Lock()
	since, busy := j.busySince[namespace]
	j.mu.Unlock()
	return j.opened.Collect(ctx, namespace, repository.CollectOptions{
		Expected: expected, Force: busy && time.Since(since) > busyPatience,
		Owners: func(ctx context.Context) (repository.Owners, error) { return j.owners(ctx, namespace) },
	})
}

// knownCheckpoints returns every ID that an object of the namespace answers to.
func knownCheckpoints(ctx context.Context, reader client.Reader, namespace string) (map[string]bool, error) {
	var list v1alpha1.VolumeCheckpointList
	err := reader.List(ctx, &list, client.InNamespace(namespace), client.UnsafeDisableDeepCopy)
	known := map[string]bool{}
	for i := range list.Items {
		c := &list.Items[i]
		known[string(c.UID)], known[c.Status.ID], known[c.Annotations[v1alpha1.CheckpointIDAnnotation]] = true, true, true
	}
	return known, err
}

func (j repositoryJob) owners(ctx context.Context, namespace string) (owners repository.Owners, err error) {
	if owners.Checkpoints, err = knownCheckpoints(ctx, j.live, namespace); err != nil {
		return owners, err
	}
	// Data passes from a volume to a RetainedVolume and back, each time to the new
	// owner before the old one goes. So the volumes are read on both sides.
	var before, after v1alpha1.ReplicatedVolumeList
	var retained v1alpha1.RetainedVolumeList
	err = errors.Join(j.live.List(ctx, &before, client.InNamespace(namespace)), j.live.List(ctx, &retained), j.live.List(ctx, &after, client.InNamespace(namespace)))
	owners.Volumes = map[string]bool{}
	for _, v := range slices.Concat(before.Items, after.Items) {
		owners.Volumes[string(v.UID)], owners.Volumes[v.Status.VolumeID], owners.Volumes[v.Annotations[v1alpha1.VolumeIDAnnotation]] = true, true, true
	}
	for _, v := range retained.Items {
		owners.Volumes[v.Name] = true
	}
	// An export holds its image as a restore does.
	var transfers v1alpha1.ImageTransferList
	err = errors.Join(err, j.live.List(ctx, &transfers, client.InNamespace(namespace)))
	for i := range transfers.Items {
		owners.Volumes[string(transfers.Items[i].UID)] = true
	}
	return owners, err
}
