package controllers

import (
	"context"
	"sync"

	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// ledger hands out the nodes' space to one volume at a time. It remembers each
// promise until the cache shows it, so that a burst of volumes neither piles
// onto the same nodes nor slips past an overcommit limit together.
type ledger struct {
	mu     sync.Mutex
	recent map[types.UID]*promise
}

type promise struct {
	// basis is the version of the volume that the decision was made on. Once the
	// cache has another, it either shows the promise or has made its write fail.
	basis     string
	sizeBytes int64
	nodes     []string
}

// promise grows and places the volume, counting all that others were promised.
// Call withdraw if the result is not stored.
func (l *ledger) promise(ctx context.Context, cached client.Reader, volume plan.Volume) (withdraw func(), err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	var volumes v1alpha1.ReplicatedVolumeList
	var retained v1alpha1.RetainedVolumeList
	for _, list := range []client.ObjectList{&volumes, &retained} {
		if err := cached.List(ctx, list, client.UnsafeDisableDeepCopy); err != nil {
			return nil, err
		}
	}
	count := func(nodes []string, sizeBytes int64) {
		for _, node := range nodes {
			volume.Nodes.Promise(node, sizeBytes)
		}
	}
	unseen := map[types.UID]*promise{}
	for i := range volumes.Items {
		v := &volumes.Items[i]
		p := l.recent[v.UID]
		switch {
		case v.UID == volume.UID:
			if (p != nil && p.basis == v.ResourceVersion) || v.ResourceVersion != volume.ResourceVersion {
				// Deciding again on an outdated view would replace a promise that stands.
				return nil, errStale
			}
		case p != nil && p.basis == v.ResourceVersion:
			unseen[v.UID] = p
			count(p.nodes, p.sizeBytes)
		case !kubeapi.Released(v):
			count(plan.Holders(v.Status.Replicas), v.Status.Size)
		}
	}
	for _, record := range retained.Items {
		count(plan.Holders(record.Spec.Replicas), record.Spec.Size)
	}

	size, copies := volume.Status.Size, len(volume.Status.Replicas)
	volume.Grow()
	volume.Place()
	if volume.Status.Size != size || len(volume.Status.Replicas) != copies {
		unseen[volume.UID] = &promise{volume.ResourceVersion, volume.Status.Size, plan.Holders(volume.Status.Replicas)}
	}
	l.recent = unseen
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.recent, volume.UID)
	}, nil
}
