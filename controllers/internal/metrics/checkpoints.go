package metrics

import (
	"time"

	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/series"
)

var (
	checkpointCount     = series.Gauge("checkpoints", "The number of VolumeCheckpoints.", "namespace", "state")
	lastCheckpoint      = series.Gauge("volume_last_checkpoint_timestamp_seconds", "The instant of a volume's newest checkpoint that can be restored.", "namespace", "volume")
	scheduleCondition   = series.Gauge("schedule_condition", "1 if the condition of a CheckpointSchedule that is not suspended is true, and otherwise 0.", "namespace", "schedule", "condition")
	repositoryCondition = series.Gauge("repository_condition", "1 if a CheckpointRepository's condition is true, and otherwise 0.", "repository", "condition")
	repositoryStored    = series.Gauge("repository_stored_bytes", "The space that a repository's chunks take, with their redundancy.", "repository")
)

var checkpointStates = []string{"Pending", "Uploading", "Pinned", "Ready", "Damaged", "Failed"}

func stateOf(cp *v1alpha1.VolumeCheckpoint) string {
	is := func(condition string) bool { return meta.IsStatusConditionTrue(cp.Status.Conditions, condition) }
	switch {
	case is(v1alpha1.ConditionFailed):
		return "Failed"
	case is(v1alpha1.ConditionDamaged):
		return "Damaged"
	case is(v1alpha1.ConditionReady):
		return "Ready"
	case !is(v1alpha1.ConditionTaken):
		return "Pending"
	case cp.Spec.PinOnly:
		return "Pinned"
	}
	return "Uploading"
}

// describeCheckpoints names no checkpoint: a schedule makes new ones without end.
func describeCheckpoints(to series.Sink, checkpoints []v1alpha1.VolumeCheckpoint, volumes []v1alpha1.ReplicatedVolume) {
	counts, newest := map[string]map[string]int{}, map[string]time.Time{}
	for i := range checkpoints {
		cp := &checkpoints[i]
		if counts[cp.Namespace] == nil {
			counts[cp.Namespace] = map[string]int{}
		}
		state := stateOf(cp)
		counts[cp.Namespace][state]++
		for _, part := range cp.Status.Volumes {
			if at := cp.Status.TakenAt; state == "Ready" && at != nil && at.After(newest[part.VolumeID]) {
				newest[part.VolumeID] = at.Time
			}
		}
	}
	for namespace, byState := range counts {
		for _, state := range checkpointStates {
			to.Add(checkpointCount, float64(byState[state]), namespace, state)
		}
	}
	for i := range volumes {
		v := &volumes[i]
		if at, ok := newest[v.Status.VolumeID]; ok && !kubeapi.Released(v) {
			to.AddTime(lastCheckpoint, at, v.Namespace, v.Name)
		}
	}
}

func describeSchedules(to series.Sink, schedules []v1alpha1.CheckpointSchedule) {
	for i := range schedules {
		if s := &schedules[i]; !s.Spec.Suspend {
			addConditions(to, scheduleCondition, s.Status.Conditions, s.Namespace, s.Name)
		}
	}
}

func describeRepositories(to series.Sink, repositories []v1alpha1.CheckpointRepository) {
	for i := range repositories {
		r := &repositories[i]
		addConditions(to, repositoryCondition, r.Status.Conditions, r.Name)
		if r.Status.Stored != nil {
			to.Add(repositoryStored, float64(r.Status.Stored.Value()), r.Name)
		}
	}
}
