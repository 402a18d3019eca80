package controllers

import (
	"context"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// routineReasons are those for which a condition is bad on the way to being good.
var routineReasons = []string{"Starting", "Stopping", "Evacuating", "Queued", "Uploading", "PinOnly", "Filling", "CatchingUp", "Switching",
	"Copying", "Converging", "Held", "PostCopy", "Verifying", "Receiving", "Borrowing"}

func setConditions(object client.Object, list *[]metav1.Condition, conditions ...metav1.Condition) {
	for _, c := range conditions {
		c.ObservedGeneration = object.GetGeneration()
		meta.SetStatusCondition(list, c)
	}
}

// storeConditions stores an object's status, and only then announces how its conditions have changed.
func (t *term) storeConditions(ctx context.Context, before, after client.Object, old, changed []metav1.Condition) error {
	// The server's answer is decoded over the object's own list.
	changed = slices.Clone(changed)
	if err := kubeapi.PatchStatus(ctx, t.live, before, after); err != nil {
		return err
	}
	t.announceConditions(after, old, changed)
	return nil
}

// announceConditions records an Event for each condition that has turned bad,
// is bad for a new reason, or has recovered.
func (t *term) announceConditions(object client.Object, before, after []metav1.Condition) {
	for _, c := range after {
		old := meta.FindStatusCondition(before, c.Type)
		switch {
		case old != nil && old.Status == c.Status && old.Reason == c.Reason:
		case !kubeapi.Bad(c):
			if old != nil {
				t.events.Eventf(object, nil, corev1.EventTypeNormal, c.Reason, c.Type, "%.1000s", c.Message)
			}
		case slices.Contains(routineReasons, c.Reason) || (c.Type == v1alpha1.ConditionDegraded && old == nil):
		default:
			t.events.Eventf(object, nil, corev1.EventTypeWarning, c.Reason, c.Type, "%.1000s", c.Message)
		}
	}
}
