package controllers

import (
	"context"
	"fmt"
	"strings"

	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
)

// damageReconciler turns what the agents' scrubs could not mend into a condition.
type damageReconciler struct{ *term }

func watchDamage(mgr manager.Manager, t *term) error {
	return builder.ControllerManagedBy(mgr).Named("damage").WithOptions(workers(1)).For(&v1alpha1.ReplicatedVolume{}).Complete(damageReconciler{t})
}

func (r damageReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	before, err := find[v1alpha1.ReplicatedVolume](ctx, r.cached, request.Namespace, request.Name)
	if before == nil {
		return conclude(0, err)
	}
	var damage []string
	for _, replica := range before.Status.Replicas {
		if replica.Damage != "" && !replica.Leaving {
			damage = append(damage, fmt.Sprintf("%s has %.200s", replica.Node, replica.Damage))
		}
	}
	condition := plan.Condition(v1alpha1.ConditionDamaged, false, "Whole", "No copy is known to be damaged.")
	if len(damage) > 0 {
		condition = plan.Condition(v1alpha1.ConditionDamaged, true, "Unmendable", "No other copy could mend this: %s. "+
			"Bring back any copy that is away. Otherwise overwrite the blocks or restore a checkpoint. To list them: godwit verify %s -n %s",
			strings.Join(damage, ", "), before.Name, before.Namespace)
	} else if meta.FindStatusCondition(before.Status.Conditions, condition.Type) == nil {
		return conclude(0, nil)
	}
	v := before.DeepCopy()
	setConditions(v, &v.Status.Conditions, condition)
	return conclude(0, client.IgnoreNotFound(r.storeConditions(ctx, before, v, before.Status.Conditions, v.Status.Conditions)))
}
