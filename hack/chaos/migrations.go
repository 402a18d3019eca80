package main

import (
	"context"
	"fmt"
	"time"

	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/nbdclient"
	"github.com/godwit-storage/godwit/internal/sandbox"
)

const migrantBytes = 8 * mib

// migrateVolumes moves one new volume after another under its guest, in turns to west and to east.
func (c *campaign) migrateVolumes(ctx context.Context) error {
	for number := 0; number == 0 || !c.calm.Load(); number++ {
		name := fmt.Sprint("migrant-", number+1)
		if err := c.migrate(ctx, name, c.sites[number%2], c.sites[1-number%2]); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		c.count(migrationsVerified, 1)
	}
	return nil
}

func (c *campaign) migrate(ctx context.Context, name string, from, to *site) error {
	rng, v := c.random("migration of "+name), sandbox.NewVolume(name, migrantBytes, 2)
	m := &v1alpha1.WANMigration{ObjectMeta: v.ObjectMeta, Spec: v1alpha1.WANMigrationSpec{
		Volumes: []string{name}, Site: to.name,
		// A busy machine can keep to this.
		MaxPause: &metav1.Duration{Duration: time.Second},
		// The lowest is about what the guest writes, which calls for post-copy.
		BandwidthLimit: resource.NewQuantity(pick(rng, []int64{1, 2, 16})*mib, resource.BinarySI),
	}}
	g, err := from.startGuest(ctx, v, pick(rng, from.nodes))
	if err != nil {
		return err
	}
	g.far.Store(to)
	return inOrder(
		func() error { return g.progress(ctx) },
		func() error { return from.create(ctx, m) },
		func() error {
			return awaitObject(ctx, from, m, func(m *v1alpha1.WANMigration) bool {
				return m.Status.Phase == v1alpha1.MigrationCompleted || m.Status.Phase == v1alpha1.MigrationFailed
			})
		},
		func() error {
			if m.Status.Phase == v1alpha1.MigrationFailed {
				return fmt.Errorf("it has failed: %+v", m.Status.Conditions)
			}
			return g.progress(ctx)
		},
		func() error { return g.finish(ctx) },
		// With the source gone, the far site can only answer from what it has.
		func() error { return from.remove(ctx, m) },
		func() error { return from.remove(ctx, v) },
		func() error {
			return to.use(ctx, pick(rng, to.nodes), name, func(disk *nbdclient.Client) error { return g.Verify(disk) })
		},
		func() error { return to.remove(ctx, sandbox.NewVolume(name, 0, 0)) },
	)
}
