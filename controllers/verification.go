package controllers

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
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

// +kubebuilder:rbac:groups=storage.godwit.io,resources=volumeverifications,verbs=get;list;watch
// +kubebuilder:rbac:groups=storage.godwit.io,resources=volumeverifications/status,verbs=patch

const (
	// verificationRecheck is for a verification that waits. One that moves is woken by its own status.
	verificationRecheck = time.Second
	// verificationTurn leaves a reconcile the time to store what some copies have answered.
	verificationTurn = 25 * time.Second
)

// verificationReconciler has each copy scrubbed and then all compared, a few seconds'
// worth at a time. The status holds all of the progress, and the agents none.
type verificationReconciler struct{ *term }

func watchVerifications(mgr manager.Manager, t *term) error {
	return builder.ControllerManagedBy(mgr).Named("verification").WithOptions(workers(4)).For(&v1alpha1.VolumeVerification{}).Complete(verificationReconciler{t})
}

func (r verificationReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	before, err := find[v1alpha1.VolumeVerification](ctx, r.cached, request.Namespace, request.Name)
	if before == nil || before.DeletionTimestamp != nil || meta.IsStatusConditionTrue(before.Status.Conditions, v1alpha1.ConditionCompleted) ||
		meta.IsStatusConditionTrue(before.Status.Conditions, v1alpha1.ConditionFailed) {
		return conclude(0, err)
	}
	// What a turn mends could not be counted in a stale status.
	if err := r.confirm(ctx, before); err != nil {
		return conclude(0, err)
	}
	volume, err := find[v1alpha1.ReplicatedVolume](ctx, r.live, before.Namespace, before.Spec.Volume)
	if err != nil {
		return conclude(0, err)
	}
	v := before.DeepCopy()
	conditions := &v.Status.Conditions
	switch err := r.advance(ctx, v, volume); {
	case errors.As(err, new(hopeless)):
		setConditions(v, conditions, obstacle(v1alpha1.ConditionCompleted, "", err),
			plan.Condition(v1alpha1.ConditionFailed, true, call.Reason(err), "%.2000s", sentence(err.Error())))
	case err != nil:
		setConditions(v, conditions, plan.Condition(v1alpha1.ConditionCompleted, false, "Waiting", "%.2000s", sentence(err.Error())))
	case v.Status.ComparedTo < agentapi.LogBytes:
		setConditions(v, conditions, plan.Condition(v1alpha1.ConditionCompleted, false, "Verifying", "The copies are being read and compared."))
	default:
		setConditions(v, conditions, plan.Condition(v1alpha1.ConditionCompleted, true, "Verified", "The Intact condition has the result."), judgeCopies(v.Status.Copies))
	}
	err = r.storeConditions(ctx, before, v, before.Status.Conditions, v.Status.Conditions)
	return conclude(verificationRecheck, client.IgnoreNotFound(err))
}

// advance takes one turn. What it has achieved stands even if it fails.
func (r verificationReconciler) advance(ctx context.Context, v *v1alpha1.VolumeVerification, volume *v1alpha1.ReplicatedVolume) error {
	status := &v.Status
	if volume == nil || status.VolumeID != "" && volume.Status.VolumeID != status.VolumeID {
		return giveUp("VolumeNotFound", "This namespace has no ReplicatedVolume %s, or no longer the same.", v.Spec.Volume)
	}
	if status.VolumeID == "" {
		return beginVerification(status, volume)
	}
	var readable []*v1alpha1.VerifiedCopy
	for i := range status.Copies {
		c := &status.Copies[i]
		if now := kubeapi.ReplicaOn(&volume.Status, c.Node); c.Fault == "" && now != nil && now.ID == c.ID {
			c.Fault = now.Fault
		}
		if c.Fault != "" {
			continue
		}
		if !slices.Contains(volume.Status.InSync, v1alpha1.Member{ID: c.ID, Node: c.Node}) {
			return giveUp("CopyLeft", "The copy on %s has left the in-sync set. Verify again once the volume is no longer degraded.", c.Node)
		}
		readable = append(readable, c)
	}
	ctx, cancel := context.WithTimeout(ctx, verificationTurn)
	defer cancel()
	if slices.ContainsFunc(readable, func(c *v1alpha1.VerifiedCopy) bool { return c.ScrubbedTo < agentapi.LogBytes }) {
		return r.scrub(ctx, status.VolumeID, readable)
	}
	return r.compare(ctx, status, readable)
}

func beginVerification(status *v1alpha1.VolumeVerificationStatus, volume *v1alpha1.ReplicatedVolume) error {
	if len(volume.Status.InSync) == 0 {
		return errors.New("the volume has no copy in sync yet")
	}
	status.VolumeID, status.Size = volume.Status.VolumeID, volume.Status.Size
	for _, member := range volume.Status.InSync {
		at := len(status.Copies)
		if member.Node == volume.Status.Primary {
			at = 0
		}
		status.Copies = slices.Insert(status.Copies, at, v1alpha1.VerifiedCopy{Node: member.Node, ID: member.ID})
	}
	return nil
}

// replicaOf gives zero, which no copy has, for an ID that the schema would refuse.
func replicaOf(c *v1alpha1.VerifiedCopy) uint64 {
	id, _ := strconv.ParseUint(c.ID, 16, 64)
	return id
}

func (r verificationReconciler) scrub(ctx context.Context, volumeID string, copies []*v1alpha1.VerifiedCopy) error {
	failures := make([]error, len(copies))
	var calls sync.WaitGroup
	for i, c := range copies {
		if c.ScrubbedTo >= agentapi.LogBytes {
			continue
		}
		calls.Go(func() {
			found, err := agentapi.Scrub.Call(ctx, r.agents, c.Node, agentapi.Stretch{Volume: volumeID, Replica: replicaOf(c), Offset: c.ScrubbedTo})
			if failures[i] = err; err != nil {
				return
			}
			c.ScrubbedTo, c.ReadBytes, c.MendedBlocks = found.Next, c.ReadBytes+found.ReadBytes, c.MendedBlocks+found.Mended
			addRanges(&c.Unreadable, &c.UnreadableBlocks, found.Damaged)
			if len(found.Unmapped) > 0 {
				c.Fault = fmt.Sprintf("a bad map page at offset %d", found.Unmapped[0].Offset)
			}
		})
	}
	calls.Wait()
	return errors.Join(failures...)
}

func (r verificationReconciler) compare(ctx context.Context, status *v1alpha1.VolumeVerificationStatus, copies []*v1alpha1.VerifiedCopy) error {
	if len(copies) < 2 {
		status.ComparedTo = agentapi.LogBytes
		return nil
	}
	request := agentapi.Comparison{Volume: status.VolumeID, Offset: status.ComparedTo}
	for _, c := range copies {
		request.Copies = append(request.Copies, agentapi.Copy{Node: c.Node, Replica: replicaOf(c)})
	}
	found, err := agentapi.Compare.Call(ctx, r.agents, copies[0].Node, request)
	if call.Reason(err) == agentapi.BadBlock {
		return hopeless{fmt.Errorf("%w; it was sound when it was scrubbed, so verify again", err)}
	} else if err != nil {
		return err
	}
	status.ComparedTo = found.Next
	for _, c := range copies {
		addRanges(&c.Differs, &c.DifferingBlocks, found.Differs[c.Node])
	}
	return nil
}
