package controllers

import (
	"cmp"
	"errors"
	"fmt"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/internal/repository"
)

// report puts what is known into the status.
func (u *upkeep) report(repo *v1alpha1.CheckpointRepository, seen storeView) {
	u.mu.Lock()
	defer u.mu.Unlock()
	status := &repo.Status
	status.LastCollection, status.LastScrub = cmp.Or(u.collected, status.LastCollection).DeepCopy(), cmp.Or(u.scrubbed, status.LastScrub).DeepCopy()
	if repo.Spec.S3 != nil && u.bytes != nil {
		var stored int64
		for _, bytes := range u.bytes {
			stored += bytes
		}
		status.Stored = resource.NewQuantity(stored, resource.BinarySI)
	}
	ready := plan.Condition(v1alpha1.ConditionReady, true, "Available", "Checkpoints can be stored and restored.")
	if seen.ready.reason != "" {
		ready = plan.Condition(v1alpha1.ConditionReady, false, seen.ready.reason, "%.2000s", seen.ready.message)
	}
	degraded := plan.Condition(v1alpha1.ConditionDegraded, false, "Healthy", "Nothing is known to be wrong.")
	if worst := cmp.Or(seen.ready, scrubTrouble(status), seen.degraded, u.troubleLocked(status, seen)); worst.reason != "" {
		degraded = plan.Condition(v1alpha1.ConditionDegraded, true, worst.reason, "%.2000s", worst.message)
	}
	setConditions(repo, &status.Conditions, ready, degraded)
}

func scrubTrouble(status *v1alpha1.CheckpointRepositoryStatus) trouble {
	if status.LastScrub == nil || status.LastScrub.DamagedCheckpoints == 0 {
		return trouble{}
	}
	return trouble{"Damaged", fmt.Sprintf("The last scrub found %d damaged checkpoints. Delete them.", status.LastScrub.DamagedCheckpoints)}
}

func (u *upkeep) troubleLocked(status *v1alpha1.CheckpointRepositoryStatus, seen storeView) trouble {
	switch {
	case u.short > 0:
		return trouble{"Underreplicated", fmt.Sprintf("%d objects lack copies or shards, and no node has taken them. Add nodes or space.", u.short)}
	case seen.repairable && seen.shape != u.shape && status.Stored != nil && !status.Stored.IsZero():
		return trouble{"Repairing", "Nodes have changed or restarted. Chunks are being checked, and copied where they lack redundancy."}
	}
	var worst trouble
	for namespace, err := range u.uncollected {
		if message := fmt.Sprintf("Space is not being freed in namespace %s: %v", namespace, err); (errors.Is(err, repository.ErrDamaged) || u.collecting.failures > 2) && message > worst.message {
			worst = trouble{"CollectionFailed", message}
		}
	}
	if worst.reason == "" && u.scrubbing.failures > 2 {
		return trouble{"ScrubFailed", fmt.Sprintf("The scrub cannot finish: %v", u.scrubbing.err)}
	}
	return worst
}

func (t *term) warnRepository(repo *v1alpha1.CheckpointRepository, reason, format string, args ...any) {
	t.events.Eventf(repo, nil, corev1.EventTypeWarning, reason, "Maintain", "%.1000s", fmt.Sprintf(format, args...))
}
