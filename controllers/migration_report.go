package controllers

import (
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/call"
)

// report puts the primaries' answers in the status, and returns what the first that is held up waits for.
func (v *move) report(a answers) (problem error) {
	status := &v.m.Status
	var total v1alpha1.MigrationBytes
	var left int64
	known := true
	for i, state := range a.states {
		entry := &status.Volumes[i]
		if a.errs[i] == nil {
			b := &entry.Bytes
			// A dry run starts its estimate again under a new primary.
			if epoch := int64(state.Epoch); epoch > entry.Epoch && !v.m.Spec.DryRun {
				entry.Epoch, entry.EarlierWire = epoch, b.Wire
			}
			if b.Logical, b.Wire = v.sources[i].Status.Size, entry.EarlierWire+state.Wire; state.Counted {
				b.Zero, b.Deduplicated, b.Sent, b.Changed = state.Zero, state.Deduplicated, state.Sent, state.Changed
			}
			entry.LeftBytes = state.Left
			if state.Pause > 0 && (status.Pause == nil || status.Pause.Duration < state.Pause) {
				status.Pause = &metav1.Duration{Duration: state.Pause.Round(100 * time.Microsecond)}
			}
		}
		b := entry.Bytes
		total = v1alpha1.MigrationBytes{
			Logical: total.Logical + b.Logical, Zero: total.Zero + b.Zero, Deduplicated: total.Deduplicated + b.Deduplicated,
			Sent: total.Sent + b.Sent, Changed: total.Changed + b.Changed, Wire: total.Wire + b.Wire,
		}
		left, known = left+state.Left, known && a.errs[i] == nil && state.Counted
		if problem == nil && state.Reason != "" {
			problem = call.Refuse(state.Reason, "volume %s: %s", entry.Name, state.Problem)
		}
	}
	if status.Bytes = total; problem == nil {
		problem = a.failure()
	}
	progress, key := &status.Progress, client.ObjectKeyFromObject(v.m)
	if progress.SecondsLeft = nil; !known || problem != nil {
		v.histories.Delete(key) // an outage says nothing of the pace after it
	}
	if !known {
		return problem
	}
	progress.DoneBytes = total.Deduplicated + total.Sent + total.Changed
	progress.TotalBytes = progress.DoneBytes + left
	progress.Percent = int32(min(99, progress.DoneBytes/max(progress.TotalBytes/100, 1)))
	if problem == nil {
		kept, _ := v.histories.LoadOrStore(key, new(progressHistory))
		history, _ := kept.(*progressHistory)
		progress.SecondsLeft = history.secondsLeft(time.Now(), progress.DoneBytes, left)
	}
	return problem
}

// paceWindow is how far back the pace is taken: deduplicated stretches go much faster than others.
const paceWindow = 20 * time.Second

// progressHistory is how much of a migration was done at its last few looks.
type progressHistory []progressSample

type progressSample struct {
	at   time.Time
	done int64
}

// secondsLeft adds a look, and returns nil while there is no pace to go by.
func (h *progressHistory) secondsLeft(now time.Time, done, left int64) *int64 {
	*h = append(*h, progressSample{now, done})
	for len(*h) > 2 && now.Sub((*h)[1].at) >= paceWindow || (*h)[0].done > done {
		*h = (*h)[1:]
	}
	oldest := (*h)[0]
	if oldest.done == done {
		return nil
	}
	return new(int64(now.Sub(oldest.at).Seconds() * float64(left) / float64(done-oldest.done)))
}
