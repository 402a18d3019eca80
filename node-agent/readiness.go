package nodeagent

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/device"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	// checkPause comes before each check. It is longer than a lease, so that the
	// primary holds none from the last run of this agent.
	checkPause = replication.Lease + 200*time.Millisecond
	checkTime  = 2 * time.Second
	// electionTime is how long a volume may go unanswered before it is taken to have
	// no primary. It covers the longest wait of an election.
	electionTime = 15 * time.Second
	checksMax    = 32
)

// readiness finds out when this node's copies are level again after a start. It
// stands between the engine and the cluster, to hear what this run reports of them.
type readiness struct {
	engine.Cluster
	node string
	api  client.Reader
	log  *slog.Logger
	// reports maps an engine.VolumeID to its last engine.Report.
	reports sync.Map
}

// Report implements engine.Cluster.
func (r *readiness) Report(id engine.VolumeID, report engine.Report) {
	r.reports.Store(id, report)
	r.Cluster.Report(id, report)
}

// await returns true once every copy that was placed here at the start has been
// seen in its set, or has no way back to it. It returns false if ctx ends first.
func (r *readiness) await(ctx context.Context, volumes device.Source) bool {
	var list v1alpha1.ReplicatedVolumeList
	for r.api.List(ctx, &list) != nil {
		if !sleep(ctx, checkPause) {
			return false
		}
	}
	waiting := slices.DeleteFunc(list.Items, func(v v1alpha1.ReplicatedVolume) bool { return !r.wanted(&v) })
	if len(waiting) > 0 {
		r.log.Info("not ready until this node's copies are in sync", "copies", len(waiting))
	}
	var copies errgroup.Group
	checks := make(chan struct{}, checksMax)
	for i := range waiting {
		copies.Go(func() error {
			for answered := time.Now(); sleep(ctx, checkPause); {
				checks <- struct{}{}
				settled := r.settled(ctx, volumes, &waiting[i], &answered)
				if <-checks; settled {
					return nil
				}
			}
			return ctx.Err()
		})
	}
	return copies.Wait() == nil
}

func (r *readiness) wanted(v *v1alpha1.ReplicatedVolume) bool {
	placed := kubeapi.ReplicaOn(&v.Status, r.node)
	return kubeapi.Initialised(v) && !kubeapi.Released(v) && placed != nil && !placed.Leaving
}

// settled reads from the volume before it looks at the set. The status may list this
// copy only because the primary has yet to drop it. But a primary answers a read
// only under a lease from every member, so by then it has done that, or has heard
// from this run.
func (r *readiness) settled(ctx context.Context, volumes device.Source, listed *v1alpha1.ReplicatedVolume, answered *time.Time) bool {
	id := listed.Status.VolumeID
	serves := answers(ctx, volumes, id)
	if serves {
		*answered = time.Now()
	}
	ctx, cancel := context.WithTimeout(ctx, electionTime)
	defer cancel()
	v := &v1alpha1.ReplicatedVolume{}
	if err := r.api.Get(ctx, client.ObjectKeyFromObject(listed), v); err != nil {
		return apierrors.IsNotFound(err)
	}
	stored, _ := r.reports.Load(engine.VolumeID(id))
	report, _ := stored.(engine.Report)
	switch {
	case v.Status.VolumeID != id || !r.wanted(v) || report.Fault != "" || report.Full:
		return true
	case serves:
		return slices.Contains(v.Status.InSync, v1alpha1.Member{ID: fmt.Sprintf("%016x", uint64(report.Replica)), Node: r.node})
	}
	// If the volume is ready for others, the fault is this node's, and an upgrade should stop.
	return time.Since(*answered) > electionTime && !meta.IsStatusConditionTrue(v.Status.Conditions, v1alpha1.ConditionReady)
}

// answers reports whether a volume's primary answers a read, even with an error.
func answers(ctx context.Context, volumes device.Source, id string) bool {
	ctx, cancel := context.WithTimeout(ctx, checkTime)
	defer cancel()
	key := device.Key{Volume: id, Grant: uint64(replication.Unrestricted)}
	return answer(ctx, volumes, key, &blockio.Request{Op: blockio.Read, Length: blockio.SectorSize}) == nil
}

// sleep reports false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
