package controllers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
)

// Who may write is decided in this file, by compare-and-swap on the migration's status.
//
// A switch fences every volume under status.attempt, sets switchedAt, and only then
// grants. To give one up, it raises the attempt and only then thaws, which lifts no
// fence of the new attempt. Both swaps are against the version that the fences were
// ordered under, so at most one lands, however late either comes and whoever sends it.

// orderTimeout bounds an order beyond the time that it is allowed to wait.
const orderTimeout = 2 * time.Second

// answers has what each volume's primary has said, or why it has not.
type answers struct {
	states []agentapi.MigrationState
	errs   []error
}

// ask gives every volume's primary an order, side by side.
func (v *move) ask(ctx context.Context, order string, await agentapi.MigrationStage) answers {
	a := answers{make([]agentapi.MigrationState, len(v.sources)), make([]error, len(v.sources))}
	timeout := orderTimeout
	if order == agentapi.Fence && v.m.Spec.MaxPause != nil {
		timeout += v.m.Spec.MaxPause.Duration
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var calls sync.WaitGroup
	for i, source := range v.sources {
		name := v.m.Status.Volumes[i].Name
		if !v.owns(source) || source.Status.Primary == "" {
			a.errs[i] = call.Refuse("VolumeUnavailable", "volume %s is gone, or has lost its status", name)
			continue
		}
		calls.Go(func() {
			var err error
			a.states[i], err = agentapi.Migrate.Call(ctx, v.agents, source.Status.Primary, agentapi.MigrationOrder{
				Volume: source.Status.VolumeID, Migration: string(v.m.UID), Order: order, Attempt: uint64(v.m.Status.Attempt), Await: await,
				BytesPerSecond: shareByNeed(v.m, i),
			})
			if reason := call.Reason(err); err != nil && (reason == "" || reason == agentapi.NotServing) {
				a.errs[i] = call.Refuse("VolumeUnavailable", "volume %s is not being served: %v", name, err)
			} else if err != nil {
				a.errs[i] = call.Refuse(reason, "volume %s: %v", name, err)
			}
		})
	}
	calls.Wait()
	return a
}

// failure returns the first volume's error, if any has one.
func (a answers) failure() error {
	for _, err := range a.errs {
		if err != nil {
			return err
		}
	}
	return nil
}

// stage is that of the volume which is furthest behind.
func (a answers) stage() agentapi.MigrationStage {
	least := agentapi.StageVerified
	for _, state := range a.states {
		least = min(least, state.Stage)
	}
	return least
}

// converge reports on the copying, and switches once every volume is ready to.
func (v *move) converge(ctx context.Context) (recheck time.Duration, err error) {
	m := v.m
	if err := cmp.Or(v.checkSources(), checkStoppedTime(m)); err != nil {
		return 0, err
	}
	if slices.ContainsFunc(v.sources, func(source *v1alpha1.ReplicatedVolume) bool { return !v.owns(source) }) {
		return 0, giveUp("StatusLost", "a volume has lost its status, or its part in the migration")
	}
	await, held := agentapi.StageSettled, m.Spec.HoldSwitch && !m.Spec.DryRun
	if held {
		await = agentapi.StageVerified // the wait only paces the reports
	}
	a := v.ask(ctx, "", await)
	if slices.ContainsFunc(a.states, func(s agentapi.MigrationState) bool { return s.Fenced }) {
		return migrationRecheck, v.abandon(ctx, errors.New("it was interrupted"))
	}
	if err := v.mark(ctx); err != nil {
		return 0, err
	}
	problem := v.report(a)
	if a.stage() >= agentapi.StageConverging && !m.Spec.DryRun {
		m.Status.Phase = v1alpha1.MigrationConverging
	} else if a.stage() == agentapi.StageCopying {
		m.Status.Phase = v1alpha1.MigrationCopying
	}
	if call.Reason(problem) == agentapi.FarCopyMissing {
		if err := v.reserve(ctx); err != nil {
			return pendingRecheck, err
		}
	}
	settled := a.stage() >= agentapi.StageSettled
	if !m.Spec.DryRun && (settled && !held || m.Status.MachineStoppedAt != nil) {
		if err := v.stopMachine(ctx, m); err != nil {
			return 0, err
		}
	}
	switch {
	case settled && m.Spec.DryRun:
		v.complete("DryRun", "Nothing was sent. A migration would put about %d bytes on the link.", m.Status.Bytes.Wire)
	case settled && !held:
		return v.attemptSwitch(ctx)
	case problem != nil:
		return 0, problem
	case settled:
		v.underWay("Held", "The volumes are ready to switch, and are kept up to date: clear spec.holdSwitch to go on.")
	case m.Status.Phase == v1alpha1.MigrationConverging:
		v.converging()
	default:
		v.underWay("Copying", "Sending what site %s lacks.", m.Spec.Site)
	}
	return atOnce, nil
}

func (v *move) converging() {
	if v.m.Spec.PostCopy == v1alpha1.PostCopyForbidden {
		v.underWay("Converging", "Sending what has changed, until the rest fits maxPause. If the guest writes faster than the link, raise maxPause, or migrate with postCopy Allowed.")
	} else {
		v.underWay("Converging", "Sending what has changed, until the rest fits maxPause.")
	}
}

func (v *move) attemptSwitch(ctx context.Context) (recheck time.Duration, err error) {
	m := v.m
	if wait := v.attempts.wait(m.UID, time.Now()); wait > 0 {
		return wait, nil
	}
	v.converging()
	// Nothing but the commit is left to store while the guest waits.
	if err := v.store(ctx); err != nil {
		return 0, err
	}
	if a := v.ask(ctx, agentapi.Prepare, agentapi.StageClose); a.failure() != nil || a.stage() < agentapi.StageClose {
		return atOnce, a.failure()
	}
	if err := v.ask(ctx, agentapi.Fence, 0).failure(); err != nil {
		return attemptPause, v.abandon(ctx, err)
	}
	m.Status.SwitchedAt, m.Status.Phase, m.Status.DependsOnSource = new(metav1.Now()), v1alpha1.MigrationSwitching, true
	v.underWay("Switching", "The switch is committed, and site %s has yet to confirm it.", m.Spec.Site)
	if err := v.store(ctx); err != nil {
		// It may have landed all the same. The next look finds out, or makes sure that it never will.
		return 0, fmt.Errorf("commit the switch: %w", err)
	}
	v.ask(ctx, agentapi.Grant, 0) // any that has not heard is told again
	v.events.Eventf(m, nil, corev1.EventTypeNormal, "Switched", "Switch", "The volumes now take writes only at site %s.", m.Spec.Site)
	return v.finish(ctx)
}

// abandon gives up the present attempt, and lets the guest go on here.
func (v *move) abandon(ctx context.Context, why error) error {
	v.m.Status.Attempt++
	if err := v.store(ctx); err != nil {
		return err
	}
	v.attempts.record(v.m.UID, time.Now())
	failure := v.ask(ctx, agentapi.Thaw, 0).failure()
	v.events.Eventf(v.m, nil, corev1.EventTypeWarning, "SwitchAbandoned", "Switch", "Gave up a switch, and will try again: %.900s", sentence(why.Error()))
	return failure
}

// finish follows a committed switch to its end.
func (v *move) finish(ctx context.Context) (recheck time.Duration, err error) {
	m := v.m
	if err := v.editSources(ctx, func(s *v1alpha1.ReplicatedVolumeStatus) {
		s.Migration.Switched, s.Migration.BytesPerSecond = true, v.share()
	}); err != nil {
		return 0, err
	}
	await := agentapi.StageVerified
	switch m.Status.Phase {
	case v1alpha1.MigrationSwitching:
		await = agentapi.StageBorrowing
	case v1alpha1.MigrationPostCopy:
		await = agentapi.StageWhole
	default:
	}
	a := v.ask(ctx, agentapi.Grant, await)
	problem := v.report(a)
	// A primary that has just started knows less than the status does.
	switch stage := a.stage(); {
	case stage >= agentapi.StageWhole:
		m.Status.Phase, m.Status.DependsOnSource = v1alpha1.MigrationVerifying, false
		v.underWay("Verifying", "Comparing the far copies with the source.")
	case stage == agentapi.StageBorrowing && m.Status.DependsOnSource:
		m.Status.Phase = v1alpha1.MigrationPostCopy
		v.underWay("PostCopy", "Site %s has taken over, and depends on this one until it has fetched the rest.", m.Spec.Site)
	}
	// The far site knows whether its volumes take writes, also when no agent here answers.
	if err := v.startMachine(ctx, m); call.Reason(err) == "Starting" && problem != nil {
		return 0, problem
	} else if err != nil {
		return 0, err
	}
	switch {
	case a.stage() == agentapi.StageVerified:
		v.complete("Migrated", "The volumes are at site %s, whole and verified.", m.Spec.Site)
	case m.DeletionTimestamp != nil:
		return 0, v.hold(ctx, false) // the agents finish by themselves
	default:
		return atOnce, problem
	}
	return atOnce, nil
}
