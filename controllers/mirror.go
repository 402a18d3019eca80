package controllers

import (
	"context"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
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

// +kubebuilder:rbac:groups=storage.godwit.io,resources=remotesites,verbs=patch

const (
	// mirrorRecheck is how often a mirror's primary is asked, and startRecheck how often while it is new or under an order.
	mirrorRecheck = time.Second
	startRecheck  = 200 * time.Millisecond
	// lagRefresh is how long a lag in the status may stand while nothing else changes.
	lagRefresh       = 5 * time.Second
	defaultLagTarget = 5 * time.Second
)

// mirrorReconciler lets a volume through to its site, reports on its mirror, and
// passes on the user's orders. The agents mirror without it.
type mirrorReconciler struct{ *term }

func watchMirrors(mgr manager.Manager, t *term) error {
	return builder.ControllerManagedBy(mgr).Named("mirror").WithOptions(workers(8)).For(&v1alpha1.ReplicatedVolume{}).Complete(mirrorReconciler{t})
}

func (r mirrorReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	before, err := find[v1alpha1.ReplicatedVolume](ctx, r.cached, request.Namespace, request.Name)
	if before == nil || before.Spec.Mirror == nil {
		clusterMetrics.ForgetLag(request.NamespacedName)
	}
	if before == nil || !kubeapi.Initialised(before) || kubeapi.Released(before) ||
		before.Spec.Mirror == nil && before.Status.Mirror == nil && before.Spec.MirrorOf == "" && orderOf(before) == "" {
		return conclude(0, err)
	}
	v := before.DeepCopy()
	if v.Status.Mirror == nil {
		v.Status.Mirror = &v1alpha1.MirrorStatus{}
	}
	barred := r.letThrough(ctx, v)
	state, err := r.askMirror(ctx, v, agentapi.MirrorOrder{})
	if err == nil && orderOf(v) != "" {
		if done, err := r.carryOut(ctx, before, v, state); done || err != nil {
			return conclude(0, client.IgnoreNotFound(err))
		}
	} else if orderOf(v) == "" {
		v.Status.Mirror.Order = ""
	}
	if err != nil {
		state.Reason, state.Problem = "VolumeUnavailable", err.Error()
		if v.Status.Mirror.Role == "" {
			state.Reason = "Starting"
		}
	} else {
		v.Status.Mirror.Role = roleIn(state)
	}
	if barred != nil {
		state.Reason, state.Problem = call.Reason(barred), barred.Error()
	}
	recheck := r.describeMirror(v, state)
	if err := r.storeMirror(ctx, before, v); err != nil {
		return conclude(0, client.IgnoreNotFound(err))
	}
	return conclude(recheck, nil)
}

func roleIn(state agentapi.MirrorState) v1alpha1.MirrorRole {
	switch {
	case state.Writable:
		return v1alpha1.MirrorSource
	case state.Following:
		return v1alpha1.MirrorFollower
	}
	return v1alpha1.MirrorSwitching
}

func (t *term) askMirror(ctx context.Context, v *v1alpha1.ReplicatedVolume, order agentapi.MirrorOrder) (agentapi.MirrorState, error) {
	if v.Status.Primary == "" {
		return agentapi.MirrorState{}, call.Refuse(agentapi.NotServing, "the volume has no primary yet")
	}
	ctx, cancel := context.WithTimeout(ctx, syncTimeout)
	defer cancel()
	order.Volume = v.Status.VolumeID
	return agentapi.Mirror.Call(ctx, t.agents, v.Status.Primary, order)
}

// letThrough names in the status the site that the agents may write to. A plain NBD
// target goes to the first volume that asks, and stays that one's after its deletion.
func (r mirrorReconciler) letThrough(ctx context.Context, v *v1alpha1.ReplicatedVolume) error {
	status := v.Status.Mirror
	if status.Site = ""; v.Spec.Mirror == nil {
		return nil
	}
	if err := checkSettled(v); err != nil {
		return err
	}
	name := v.Spec.Mirror.Site
	remote, err := find[v1alpha1.RemoteSite](ctx, r.cached, "", name)
	switch {
	case err != nil:
		return call.Refuse("SiteNotFound", "read RemoteSite %s: %v", name, err)
	case remote == nil:
		return call.Refuse("SiteNotFound", "there is no RemoteSite %s: pair with it, or correct spec.mirror.site", name)
	case !remote.Allows(v.Namespace):
		return call.Refuse("NamespaceNotAllowed", "namespace %s may not use site %s: add it to spec.namespaces of the RemoteSite in this cluster", v.Namespace, name)
	}
	if owner := remote.Annotations[v1alpha1.MirrorTargetAnnotation]; remote.Spec.NBD != nil && owner != v.Status.VolumeID {
		if owner != "" {
			return call.Refuse("NameTaken", "the NBD target of site %s holds another volume: to overwrite that, remove the annotation %s from the RemoteSite",
				name, v1alpha1.MirrorTargetAnnotation)
		}
		// It may have had the target before, and another volume may have since.
		if _, err := r.askMirror(ctx, v, agentapi.MirrorOrder{Order: agentapi.Resync}); err != nil {
			return call.Refuse("Starting", "%v", err)
		}
		before := remote.DeepCopy()
		metav1.SetMetaDataAnnotation(&remote.ObjectMeta, v1alpha1.MirrorTargetAnnotation, v.Status.VolumeID)
		if err := kubeapi.Patch(ctx, r.live, before, remote); err != nil {
			return call.Refuse("Starting", "claim the NBD target of site %s: %v", name, err)
		}
	}
	status.Site = name
	return nil
}

// describeMirror fills in the lag and the condition, and says when to look again.
func (r mirrorReconciler) describeMirror(v *v1alpha1.ReplicatedVolume, state agentapi.MirrorState) (recheck time.Duration) {
	status, now := v.Status.Mirror, metav1.Now()
	if v.Spec.Mirror == nil {
		// A far copy stays read-only, and says so, until it is promoted.
		meta.RemoveStatusCondition(&v.Status.Conditions, v1alpha1.ConditionMirrored)
		if v.Status.Mirror = (&v1alpha1.MirrorStatus{Role: status.Role, Order: status.Order}); state.Writable && v.Spec.MirrorOf == "" {
			v.Status.Mirror = nil
		}
		if state.Reason != "VolumeUnavailable" && state.Reason != "Starting" && orderOf(v) == "" {
			return 0
		}
		return mirrorRecheck
	}
	lag := state.Lag
	if (!state.Known || state.AtLeast) && status.ObservedAt != nil && (status.LagSeconds > 0 || status.LagBytes > 0) {
		// A new primary knows less than its predecessor did.
		lag = max(lag, time.Duration(status.LagSeconds)*time.Second+now.Sub(status.ObservedAt.Time))
	}
	if state.Known {
		status.Consistent, status.LagBytes = state.Consistent, state.LagBytes
	} else if was := meta.FindStatusCondition(v.Status.Conditions, v1alpha1.ConditionMirrored); was != nil && was.Status == metav1.ConditionFalse && status.Site == "" {
		// No agent measures a mirror that is not let through.
		lag = max(lag, now.Sub(was.LastTransitionTime.Time))
	}
	status.LagSeconds, status.ObservedAt = int64(lag/time.Second), &now

	target := defaultLagTarget
	if v.Spec.Mirror.LagTarget != nil {
		target = v.Spec.Mirror.LagTarget.Duration
	}
	condition := plan.Condition(v1alpha1.ConditionMirrored, true, "WithinTarget", "The far copy is consistent, and less than %v behind.", target)
	switch {
	case state.Reason != "":
		condition = plan.Condition(v1alpha1.ConditionMirrored, false, state.Reason, "%.2000s", sentence(state.Problem))
	case !state.Known:
		condition = plan.Condition(v1alpha1.ConditionMirrored, false, "Starting", "The other site has yet to answer.")
	case !state.Consistent:
		condition = plan.Condition(v1alpha1.ConditionMirrored, false, "CatchingUp", "The far copy is of no use until it has caught up.")
	case lag > target:
		condition = plan.Condition(v1alpha1.ConditionMirrored, false, "Lagging", "The far copy is consistent, but more than %v behind.", target)
	}
	setConditions(v, &v.Status.Conditions, condition)
	clusterMetrics.NoteLag(client.ObjectKeyFromObject(v), lag, status.LagBytes)
	if orderOf(v) != "" || slices.Contains(routineReasons, condition.Reason) {
		return startRecheck
	}
	return mirrorRecheck
}

// storeMirror writes the status, unless only the lag has moved and was written lately.
// Every agent watches every volume, so a busy mirror must not write at each look.
func (r mirrorReconciler) storeMirror(ctx context.Context, before, v *v1alpha1.ReplicatedVolume) error {
	if old, now := before.Status.Mirror, v.Status.Mirror; old != nil && now != nil && old.ObservedAt != nil {
		same := old.LagSeconds == now.LagSeconds && old.LagBytes == now.LagBytes
		rested := time.Since(old.ObservedAt.Time) >= lagRefresh
		probe := v.Status.DeepCopy()
		probe.Mirror.LagSeconds, probe.Mirror.LagBytes, probe.Mirror.ObservedAt = old.LagSeconds, old.LagBytes, old.ObservedAt
		if (same || !rested) && equality.Semantic.DeepEqual(probe, &before.Status) {
			return nil
		}
	}
	return r.storeConditions(ctx, before, v, before.Status.Conditions, v.Status.Conditions)
}
