package controllers

import (
	"context"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/site"
)

func (v *move) complete(reason, format string, args ...any) {
	status := &v.m.Status
	status.Phase, status.CompletedAt = v1alpha1.MigrationCompleted, new(metav1.Now())
	status.Progress.TotalBytes, status.Progress.Percent, status.Progress.SecondsLeft = status.Progress.DoneBytes, 100, nil
	setConditions(v.m, &status.Conditions, plan.Condition(v1alpha1.ConditionCompleted, true, reason, format, args...))
}

// fail ends a migration that has not switched. Its next look cancels it.
func (v *move) fail(err error) {
	setConditions(v.m, &v.m.Status.Conditions, obstacle(v1alpha1.ConditionCompleted, "", err),
		plan.Condition(v1alpha1.ConditionFailed, true, call.Reason(err), "%.2000s", sentence(err.Error())))
}

// cancel undoes a migration that has not switched: the guest's part first, then the far site's.
func (v *move) cancel(ctx context.Context) (recheck time.Duration, err error) {
	m := v.m
	if m.Status.Phase != v1alpha1.MigrationCancelling && m.Status.Phase != v1alpha1.MigrationFailed {
		m.Status.Phase, m.Status.Progress.SecondsLeft = v1alpha1.MigrationCancelling, nil
		m.Status.Attempt++
		if err := v.store(ctx); err != nil {
			return 0, err
		}
	}
	// A volume that cannot be thawed can still be deleted.
	if err := v.editSources(ctx, func(s *v1alpha1.ReplicatedVolumeStatus) { s.Migration.Released = true }); err != nil {
		return 0, err
	}
	a := v.ask(ctx, agentapi.Thaw, 0)
	var waiting error
	for i, source := range v.sources {
		if v.owns(source) && a.errs[i] != nil {
			waiting, v.sources[i] = a.errs[i], nil
		}
	}
	if err := v.editSources(ctx, func(s *v1alpha1.ReplicatedVolumeStatus) { s.Migration = nil }); err != nil {
		return 0, err
	}
	if err := v.restartMachine(ctx, m); err != nil {
		return 0, err
	}
	if waiting == nil && m.Status.Reserved {
		waiting = v.withdraw(ctx)
	}
	if call.Reason(waiting) != "" {
		return pendingRecheck, call.Refuse(call.Reason(waiting), "cancelling: %v", waiting)
	} else if waiting != nil {
		return 0, waiting
	}
	if m.Status.Reserved = false; v.is(v1alpha1.ConditionFailed) {
		m.Status.Phase = v1alpha1.MigrationFailed
		failed := *meta.FindStatusCondition(m.Status.Conditions, v1alpha1.ConditionFailed)
		v.underWay(failed.Reason, "%s", failed.Message)
	}
	return 0, v.hold(ctx, false)
}

// withdraw has the far site delete the volumes that it made, unless either site no longer lets it be asked.
func (v *move) withdraw(ctx context.Context) error {
	m := v.m
	request := reservation{Namespace: m.Namespace, Migration: m.UID}
	for _, entry := range m.Status.Volumes {
		request.Volumes = append(request.Volumes, reservedVolume{Name: entry.FarName})
	}
	err := askSite(ctx, v.term, m.Namespace, m.Spec.Site, withdrawStream, request, nil)
	switch call.Reason(err) {
	case "SiteNotFound", site.ReasonNotPaired, site.ReasonNamespaceNotAllowed:
		v.events.Eventf(m, nil, corev1.EventTypeWarning, "NotWithdrawn", "Cancel", "Any unfinished volumes at site %s must be deleted there: %.900s", m.Spec.Site, sentence(err.Error()))
		return nil
	}
	return err
}

// tidy lets go of a completed migration's volumes, and deletes them if that is asked.
func (v *move) tidy(ctx context.Context) (recheck time.Duration, err error) {
	err = v.editSources(ctx, func(s *v1alpha1.ReplicatedVolumeStatus) {
		if s.Migration.Released = true; v.m.Spec.DryRun {
			s.Migration = nil
		}
	})
	if err == nil {
		err = v.hold(ctx, false)
	}
	for _, source := range v.sources {
		if err == nil && v.m.Spec.DeleteSource && v.owns(source) && source.DeletionTimestamp == nil {
			if err = v.deleteSource(ctx, source); call.Reason(err) != "" {
				recheck, err = pendingRecheck, nil
			}
		}
	}
	return recheck, err
}

// deleteSource refuses while anything reaches the far volume through this one.
func (v *move) deleteSource(ctx context.Context, source *v1alpha1.ReplicatedVolume) error {
	if provisioned(source) && len(source.Status.VirtualMachines) > 0 {
		// CDI would make the claim of a DataVolume anew, and the VM could boot beside its successor.
		return call.Refuse("InUse", "the VM %s names volume %s", source.Status.VirtualMachines[0], source.Name)
	}
	if err := v.checkUnused(ctx, source); err != nil {
		return err
	}
	if err := v.checkClosed(ctx, source); err != nil {
		return err
	}
	claims, err := v.claimsOf(ctx, source)
	for i := 0; err == nil && i < len(claims) && provisioned(source); i++ {
		err = v.remove(ctx, claims[i])
	}
	if err == nil && !kubeapi.Released(source) {
		err = v.remove(ctx, source)
	}
	return err
}

// checkClosed asks every node that is ready, since the primary knows nothing of an idle client whose handle has ended.
func (v *move) checkClosed(ctx context.Context, source *v1alpha1.ReplicatedVolume) error {
	if len(source.Status.Attachments) > 0 {
		return call.Refuse("InUse", "volume %s is attached", source.Name)
	}
	var nodes v1alpha1.StorageNodeList
	if err := v.cached.List(ctx, &nodes); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, syncTimeout)
	defer cancel()
	for i := range nodes.Items {
		if node := &nodes.Items[i]; kubeapi.NodeReady(node) {
			if open, err := agentapi.Opened.Call(ctx, v.agents, node.Name, agentapi.Volume{ID: source.Status.VolumeID}); err != nil || open {
				return call.Refuse("InUse", "volume %s may be open on %s", source.Name, node.Name)
			}
		}
	}
	return nil
}
