package controllers

import (
	"context"

	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// arriving reports whether a volume lacks blocks that are at the site that it migrates from.
func arriving(v *v1alpha1.ReplicatedVolume) bool {
	return v.Spec.MigratedFrom != nil && v.Status.Arrival != v1alpha1.ArrivalVerifying && v.Status.Arrival != v1alpha1.ArrivalArrived
}

// arrivalReconciler reports on the volumes that other sites' migrations make.
type arrivalReconciler struct{ *term }

func watchArrivals(mgr manager.Manager, t *term) error {
	return builder.ControllerManagedBy(mgr).Named("arrival").WithOptions(workers(8)).For(&v1alpha1.ReplicatedVolume{}).Complete(arrivalReconciler{t})
}

func (r arrivalReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	before, err := find[v1alpha1.ReplicatedVolume](ctx, r.cached, request.Namespace, request.Name)
	if before == nil || before.Spec.MigratedFrom == nil || before.Status.Arrival == v1alpha1.ArrivalArrived ||
		!kubeapi.Initialised(before) || kubeapi.Released(before) || before.Status.Primary == "" {
		return conclude(0, err)
	}
	stage, err := arrivalOf(ctx, r.agents, before)
	if err != nil {
		return conclude(migrationRecheck, nil) // Ready says why
	}
	v, from := before.DeepCopy(), before.Spec.MigratedFrom.Site
	arrival, message := v1alpha1.ArrivalReceiving, "The volume cannot be used until site %s has switched to it."
	switch stage {
	case agentapi.StageBorrowing:
		arrival, message = v1alpha1.ArrivalBorrowing, "The volume takes I/O, and depends on site %s for the blocks that it has yet to fetch."
	case agentapi.StageWhole:
		arrival, message = v1alpha1.ArrivalVerifying, "The volume is whole, and is being compared with its source at site %s."
	case agentapi.StageVerified:
		arrival, message = v1alpha1.ArrivalArrived, "The volume has arrived from site %s, and is verified."
	default:
	}
	v.Status.Arrival = arrival
	setConditions(v, &v.Status.Conditions, plan.Condition(v1alpha1.ConditionArrived, arrival == v1alpha1.ArrivalArrived, string(arrival), message, from))
	return conclude(migrationRecheck, client.IgnoreNotFound(r.storeConditions(ctx, before, v, before.Status.Conditions, v.Status.Conditions)))
}

func arrivalOf(ctx context.Context, agents *call.Client, v *v1alpha1.ReplicatedVolume) (agentapi.MigrationStage, error) {
	ctx, cancel := context.WithTimeout(ctx, orderTimeout)
	defer cancel()
	return agentapi.Arrival.Call(ctx, agents, v.Status.Primary, agentapi.Volume{ID: v.Status.VolumeID})
}
