package controllers

import (
	"cmp"
	"context"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/repository/striped"
)

const (
	defaultScrubHours = 7 * 24
	defaultScrubMiB   = 32
)

func scrubDue(repo *v1alpha1.CheckpointRepository, newest *v1alpha1.ScrubStatus, whole bool) bool {
	last := cmp.Or(newest, repo.Status.LastScrub, &v1alpha1.ScrubStatus{Time: repo.CreationTimestamp})
	hours := *cmp.Or(repo.Spec.Scrub.IntervalHours, new(int32(defaultScrubHours)))
	request := repo.Annotations[v1alpha1.ScrubAnnotation]
	return (last.Partial && whole) || (request != "" && request != last.Request) || (hours > 0 && time.Since(last.Time.Time) > time.Duration(hours)*time.Hour)
}

// scrub verifies and mends every shard, and then reads every checkpoint.
func (j repositoryJob) scrub(ctx context.Context) (err error) {
	defer func() {
		j.mu.Lock()
		defer j.mu.Unlock()
		j.scrubbing.wanted = j.scrubbing.wanted || err != nil
	}()
	outcome := &v1alpha1.ScrubStatus{Request: j.repo.Annotations[v1alpha1.ScrubAnnotation]}
	pace := throttle(cmp.Or(j.repo.Spec.Scrub.MiBPerSecond, defaultScrubMiB))
	// With a node away, all of its shards would pass for missing.
	if outcome.Partial = !j.seen.whole; j.seen.config.Nodes != nil && !outcome.Partial {
		result, err := j.mend(ctx, striped.RepairOptions{Verify: true, Pace: pace})
		if err != nil {
			return err
		}
		outcome.RepairedObjects = result.Mended
	}
	namespaces, err := j.opened.Namespaces(ctx)
	if err != nil {
		return err
	}
	// A store that has lost everything does not know its namespaces.
	var all v1alpha1.VolumeCheckpointList
	if err := j.cached.List(ctx, &all, client.UnsafeDisableDeepCopy); err != nil {
		return err
	}
	for i := range all.Items {
		if c := &all.Items[i]; c.Spec.Repository == j.repo.Name && !slices.Contains(namespaces, c.Namespace) {
			namespaces = append(namespaces, c.Namespace)
		}
	}
	for _, namespace := range namespaces {
		damaged, err := j.scrubIn(ctx, namespace, pace)
		if err != nil {
			return err
		}
		outcome.DamagedCheckpoints += damaged
	}
	outcome.Time = metav1.Now().Rfc3339Copy()
	j.mu.Lock()
	defer j.mu.Unlock()
	j.scrubbed = outcome
	return nil
}

func (j repositoryJob) scrubIn(ctx context.Context, namespace string, pace func(context.Context, int64) error) (damaged int32, err error) {
	_, expected, err := j.storedCheckpoints(ctx, namespace)
	if err != nil {
		return 0, err
	}
	verdicts, err := j.opened.Scrub(ctx, namespace, expected, pace)
	if err != nil {
		return 0, err
	}
	for _, damage := range verdicts {
		if damage != nil {
			damaged++
		}
	}
	checkpoints, _, err := j.storedCheckpoints(ctx, namespace)
	for i := 0; err == nil && i < len(checkpoints); i++ {
		c := &checkpoints[i]
		switch damage, judged := verdicts[c.Status.ID]; {
		case damage != nil:
			err = j.judge(ctx, c, plan.Condition(v1alpha1.ConditionDamaged, true, "ChunkLost", "It cannot be restored whole. Take a new checkpoint: %v", damage))
		case !judged && slices.Contains(expected, c.Status.ID):
			err = j.judge(ctx, c, plan.Condition(v1alpha1.ConditionDamaged, true, "DeletedElsewhere", "Another cluster has deleted it from the repository. Delete this object."))
		case judged && meta.IsStatusConditionTrue(c.Status.Conditions, v1alpha1.ConditionDamaged):
			err = j.judge(ctx, c, plan.Condition(v1alpha1.ConditionDamaged, false, "Whole", "A scrub has read all of it."))
		}
	}
	return damaged, err
}

func (j repositoryJob) judge(ctx context.Context, cached *v1alpha1.VolumeCheckpoint, verdict metav1.Condition) error {
	return client.IgnoreNotFound(retry.RetryOnConflict(retry.DefaultBackoff, func() error {
		var c v1alpha1.VolumeCheckpoint
		if err := j.live.Get(ctx, client.ObjectKeyFromObject(cached), &c); err != nil || c.UID != cached.UID || c.DeletionTimestamp != nil {
			return err
		}
		before := c.DeepCopy()
		setConditions(&c, &c.Status.Conditions, verdict)
		err := kubeapi.PatchStatus(ctx, j.live, before, &c)
		if err == nil && verdict.Status == metav1.ConditionTrue && !meta.IsStatusConditionTrue(before.Status.Conditions, verdict.Type) {
			j.events.Eventf(&c, nil, corev1.EventTypeWarning, verdict.Reason, "Scrub", "%.1000s", verdict.Message)
		}
		return err
	}))
}
