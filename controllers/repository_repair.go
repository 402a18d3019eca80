package controllers

import (
	"context"

	"golang.org/x/time/rate"
	corev1 "k8s.io/api/core/v1"

	"github.com/godwit-storage/godwit/internal/repository"
	"github.com/godwit-storage/godwit/internal/repository/striped"
)

const repairMiB = 128

func throttle(mibPerSecond int32) func(context.Context, int64) error {
	const burstBytes = 1 << 20
	limiter := rate.NewLimiter(rate.Limit(int64(mibPerSecond)<<20), burstBytes)
	return func(ctx context.Context, bytes int64) error { return limiter.WaitN(ctx, int(min(bytes, burstBytes))) }
}

func (j repositoryJob) mend(ctx context.Context, o striped.RepairOptions) (striped.Repaired, error) {
	s, err := striped.Open(*j.seen.config.Nodes, j.agents)
	if err != nil {
		return striped.Repaired{}, err
	}
	o.Skip = repository.Unrepairable
	return s.Repair(ctx, o)
}

// repair restores the redundancy of a store on nodes.
func (j repositoryJob) repair(ctx context.Context) error {
	result, err := j.mend(ctx, striped.RepairOptions{Without: j.seen.lost, Pace: throttle(repairMiB)})
	if err != nil {
		return err
	}
	if result.Mended > 0 {
		j.events.Eventf(j.repo, nil, corev1.EventTypeNormal, "Repaired", "Repair", "Gave %d objects new copies or shards.", result.Mended)
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	// Something may be gone for good, and only a scrub can tell whose it was.
	if result.Mended > 0 || result.Unreadable > j.unreadable || len(j.seen.lost) > j.seen.config.Nodes.Tolerance {
		j.scrubbing.wanted = true
	}
	j.collecting.wanted = true // A node that is back may have what was freed without it.
	j.shape, j.short, j.unreadable = j.seen.shape, result.Refused, result.Unreadable
	j.repaired = &repairOutcome{Repaired: result, epoch: j.seen.config.Nodes.Epoch, without: j.seen.lost}
	return nil
}
