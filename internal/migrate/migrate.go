// Package migrate begins a WANMigration, or finds the one that was begun before,
// and follows it. The migration never depends on its follower.
package migrate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
)

const pollEvery = 200 * time.Millisecond

// Begin returns the migration of these volumes or this VM, and whether it existed.
// choose puts the user's options into its spec, be it new or old.
func Begin(ctx context.Context, api client.Client, namespace string, what v1alpha1.WANMigrationSpec, choose func(*v1alpha1.WANMigrationSpec)) (m *v1alpha1.WANMigration, existed bool, err error) {
	if m, err = earlier(ctx, api, namespace, what); err != nil {
		return nil, false, err
	}
	if m != nil {
		return m, true, amend(ctx, api, m, choose)
	}
	for _, name := range what.Volumes {
		if err := api.Get(ctx, client.ObjectKey{Namespace: namespace, Name: name}, &v1alpha1.ReplicatedVolume{}); apierrors.IsNotFound(err) {
			return nil, false, fmt.Errorf("namespace %s has no volume %s; kubectl get replicatedvolumes lists them", namespace, name)
		} else if err != nil {
			return nil, false, err
		}
	}
	stem := cmp.Or(what.VirtualMachine, strings.Join(what.Volumes, "-"))
	m = &v1alpha1.WANMigration{
		ObjectMeta: metav1.ObjectMeta{Namespace: namespace, GenerateName: strings.TrimRight(fmt.Sprintf("%.50s", stem), ".-") + "-"},
		Spec:       what,
	}
	choose(&m.Spec)
	return m, false, api.Create(ctx, m)
}

// earlier prefers a migration under way to one that has completed. A dry run is always made anew.
func earlier(ctx context.Context, api client.Client, namespace string, what v1alpha1.WANMigrationSpec) (completed *v1alpha1.WANMigration, err error) {
	if what.DryRun {
		return nil, nil
	}
	var list v1alpha1.WANMigrationList
	if err := api.List(ctx, &list, client.InNamespace(namespace)); err != nil {
		return nil, err
	}
	for i := range list.Items {
		m := &list.Items[i]
		same := m.Spec.VirtualMachine == what.VirtualMachine && slices.Equal(slices.Sorted(slices.Values(m.Spec.Volumes)), slices.Sorted(slices.Values(what.Volumes)))
		switch {
		case !same || m.Spec.DryRun || holds(m, v1alpha1.ConditionFailed) || m.DeletionTimestamp != nil && m.Status.SwitchedAt == nil:
		case !holds(m, v1alpha1.ConditionCompleted):
			return m, nil
		default:
			if back, err := cameBack(ctx, api, m); err != nil {
				return nil, err
			} else if !back {
				completed = m
			}
		}
	}
	return completed, nil
}

// cameBack reports whether another volume has taken the place of one that a migration moved away.
func cameBack(ctx context.Context, api client.Client, m *v1alpha1.WANMigration) (bool, error) {
	for _, moved := range m.Status.Volumes {
		for _, name := range []string{moved.Name, moved.FarName} {
			var v v1alpha1.ReplicatedVolume
			if err := api.Get(ctx, client.ObjectKey{Namespace: m.Namespace, Name: name}, &v); client.IgnoreNotFound(err) != nil {
				return false, err
			} else if err == nil && v.Status.VolumeID != moved.VolumeID {
				return true, nil
			}
		}
	}
	return false, nil
}

// amend leaves it to the API server to say which options cannot change.
func amend(ctx context.Context, api client.Client, m *v1alpha1.WANMigration, choose func(*v1alpha1.WANMigrationSpec)) error {
	before := m.DeepCopy()
	choose(&m.Spec)
	patch := client.MergeFrom(before)
	if changes, err := patch.Data(m); err != nil || string(changes) == "{}" {
		return err
	}
	if err := api.Patch(ctx, m, patch); err != nil {
		return fmt.Errorf("the migration %s to site %s exists, with other options: %w", before.Name, before.Spec.Site, err)
	}
	return nil
}

func holds(m *v1alpha1.WANMigration, condition string) bool {
	return meta.IsStatusConditionTrue(m.Status.Conditions, condition)
}

// Follow keeps m up to date until it has ended, and calls seen at each look. It
// waits out an API server that is away, and passes seen the error meanwhile.
func Follow(ctx context.Context, api client.Client, m *v1alpha1.WANMigration, seen func(trouble error)) error {
	for trouble := error(nil); ; {
		switch seen(trouble); {
		case holds(m, v1alpha1.ConditionCompleted):
			return nil
		case holds(m, v1alpha1.ConditionFailed):
			return errors.New(meta.FindStatusCondition(m.Status.Conditions, v1alpha1.ConditionFailed).Message)
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(pollEvery):
		}
		var now v1alpha1.WANMigration
		switch trouble = api.Get(ctx, client.ObjectKeyFromObject(m), &now); {
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case apierrors.IsNotFound(trouble), trouble == nil && now.UID != m.UID:
			if m.Status.SwitchedAt != nil {
				return fmt.Errorf("the migration %s was deleted after the switch, so the volumes are at site %s", m.Name, m.Spec.Site)
			}
			return fmt.Errorf("the migration %s was deleted", m.Name)
		case trouble == nil:
			*m = now
		}
	}
}
