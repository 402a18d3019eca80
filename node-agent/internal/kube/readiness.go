package kube

import (
	"context"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	// checkPause comes before each check. It is longer than a lease, so that the
	// primary holds none from the last run of this agent.
	checkPause = replication.Lease + 200*time.Millisecond
	// electionTime is how long a volume may go unanswered before it is taken to have
	// no primary. It covers the longest wait of an election.
	electionTime = 15 * time.Second
	checksMax    = 32
)

// Probe reports whether a volume's primary answers a read, even with an error.
type Probe func(context.Context, engine.VolumeID) bool

// AwaitCopies returns true once every copy that was placed here at the start has been
// seen in its set, or has no way back to it. It returns false if ctx ends first.
func (c *Cluster) AwaitCopies(ctx context.Context, answers Probe) bool {
	var list v1alpha1.ReplicatedVolumeList
	for c.api.List(ctx, &list) != nil {
		if !ctxtime.Sleep(ctx, checkPause) {
			return false
		}
	}
	waiting := slices.DeleteFunc(list.Items, func(v v1alpha1.ReplicatedVolume) bool { return !c.staysHere(&v) })
	if len(waiting) > 0 {
		c.Log.Info("not ready until this node's copies are in sync", "copies", len(waiting))
	}
	var copies errgroup.Group
	checks := make(chan struct{}, checksMax)
	for i := range waiting {
		copies.Go(func() error {
			for answered := time.Now(); ctxtime.Sleep(ctx, checkPause); {
				checks <- struct{}{}
				settled := c.copySettled(ctx, answers, &waiting[i], &answered)
				if <-checks; settled {
					return nil
				}
			}
			return ctx.Err()
		})
	}
	return copies.Wait() == nil
}

func (c *Cluster) staysHere(v *v1alpha1.ReplicatedVolume) bool {
	placed := kubeapi.ReplicaOn(&v.Status, c.Node)
	return kubeapi.Initialised(v) && !kubeapi.Released(v) && placed != nil && !placed.Leaving
}

// copySettled reads from the volume before it looks at the set. The status may list this
// copy only because the primary has yet to drop it. But a primary answers a read
// only under a lease from every member, so by then it has done that, or has heard
// from this run.
func (c *Cluster) copySettled(ctx context.Context, answers Probe, listed *v1alpha1.ReplicatedVolume, answered *time.Time) bool {
	id := listed.Status.VolumeID
	serves := answers(ctx, engine.VolumeID(id))
	if serves {
		*answered = time.Now()
	}
	ctx, cancel := context.WithTimeout(ctx, electionTime)
	defer cancel()
	v := &v1alpha1.ReplicatedVolume{}
	if err := c.api.Get(ctx, client.ObjectKeyFromObject(listed), v); err != nil {
		return apierrors.IsNotFound(err)
	}
	c.mu.Lock()
	report := c.reports[engine.VolumeID(id)]
	c.mu.Unlock()
	switch {
	case v.Status.VolumeID != id || !c.staysHere(v) || report.Fault != "" || report.Full:
		return true
	case serves:
		return slices.Contains(v.Status.InSync, v1alpha1.Member{ID: formatID(report.Replica), Node: c.Node})
	}
	// If the volume is ready for others, the fault is this node's, and an upgrade should stop.
	return time.Since(*answered) > electionTime && !meta.IsStatusConditionTrue(v.Status.Conditions, v1alpha1.ConditionReady)
}
