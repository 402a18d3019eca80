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

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	kubevirtv1 "kubevirt.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/follow"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// Begin returns the migration of these volumes or this VM, and whether it existed.
// choose puts the user's options into its spec, be it new or old.
func Begin(ctx context.Context, api client.Client, namespace string, what v1alpha1.WANMigrationSpec, choose func(*v1alpha1.WANMigrationSpec)) (m *v1alpha1.WANMigration, existed bool, err error) {
	if m, err = earlier(ctx, api, namespace, what); err != nil {
		return nil, false, err
	}
	if m != nil {
		return m, true, amend(ctx, api, m, choose)
	}
	if err := kubeapi.CheckVolumes(ctx, api, namespace, what.Volumes); err != nil {
		return nil, false, err
	}
	stem := cmp.Or(what.VirtualMachine, strings.Join(what.Volumes, "-"))
	m = &v1alpha1.WANMigration{
		ObjectMeta: metav1.ObjectMeta{Namespace: namespace, GenerateName: kubeapi.NamePrefix(stem)},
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
			if old, err := superseded(ctx, api, m); err != nil {
				return nil, err
			} else if !old {
				completed = m
			}
		}
	}
	return completed, nil
}

// superseded reports whether the names of what a migration moved away now stand for something else.
func superseded(ctx context.Context, api client.Client, m *v1alpha1.WANMigration) (bool, error) {
	if name := m.Spec.VirtualMachine; name != "" {
		for _, machine := range []client.Object{&kubevirtv1.VirtualMachine{}, &kubevirtv1.VirtualMachineInstance{}} {
			err := api.Get(ctx, client.ObjectKey{Namespace: m.Namespace, Name: name}, machine)
			if apierrors.IsForbidden(err) || err == nil && machine.GetCreationTimestamp().After(m.CreationTimestamp.Time) {
				return true, nil
			} else if client.IgnoreNotFound(err) != nil {
				return false, err
			}
		}
	}
	var volumes v1alpha1.ReplicatedVolumeList
	if err := api.List(ctx, &volumes, client.InNamespace(m.Namespace)); err != nil {
		return false, err
	}
	return slices.ContainsFunc(volumes.Items, func(v v1alpha1.ReplicatedVolume) bool {
		meant := slices.Contains(v.Status.VirtualMachines, m.Spec.VirtualMachine)
		for _, moved := range m.Status.Volumes {
			if moved.VolumeID == v.Status.VolumeID {
				return false
			}
			meant = meant || v.Name == moved.Name || v.Name == moved.FarName
		}
		return meant
	}), nil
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
	err := follow.Until(ctx, api, m, func(trouble error) (bool, error) {
		waiting := meta.FindStatusCondition(m.Status.Conditions, v1alpha1.ConditionCompleted)
		if m.Spec.DryRun && m.Status.Phase == v1alpha1.MigrationPending && waiting != nil && waiting.Reason != "Starting" {
			// That a real one would wait is the answer.
			return false, errors.New(waiting.Message)
		}
		seen(trouble)
		return follow.Reached(m.Status.Conditions, v1alpha1.ConditionCompleted)
	})
	switch {
	case errors.Is(err, follow.ErrDeleted) && m.Status.SwitchedAt != nil:
		return fmt.Errorf("the migration %s was deleted after the switch, so the volumes are at site %s", m.Name, m.Spec.Site)
	case errors.Is(err, follow.ErrDeleted):
		return fmt.Errorf("the migration %s was deleted", m.Name)
	}
	return err
}
