package main

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
)

// fleet is many two-copy volumes. Each has a client on the node that has no copy
// of it, so the client outlives the death of either copy.
type fleet struct {
	*bench.Bench
	subjects []*bench.Subject
}

// each calls do for every volume, a few at a time.
func (f fleet) each(do func(int, *bench.Subject) error) error {
	var group errgroup.Group
	group.SetLimit(8)
	for i, s := range f.subjects {
		group.Go(func() error { return do(i, s) })
	}
	return group.Wait()
}

func createFleet(ctx context.Context, b *bench.Bench, volumes int) (fleet, error) {
	f := fleet{Bench: b}
	for range volumes {
		f.subjects = append(f.subjects, &bench.Subject{Model: workload.NewModel(2 * workload.BlockSize)})
	}
	err := f.each(func(i int, s *bench.Subject) error {
		s.Volume = sandbox.NewVolume(fmt.Sprint("idle-", i), 20*gib, 2)
		return b.Client().Create(ctx, s.Volume)
	})
	if err != nil {
		return f, err
	}
	if err := f.attach(ctx); err != nil {
		return f, err
	}
	return f, f.each(func(_ int, s *bench.Subject) error { return s.Model.Fill(s.Disk) })
}

// attach waits until every volume is healthy, and opens those that have no client.
func (f fleet) attach(ctx context.Context) error {
	for {
		unhealthy, err := f.refresh(ctx)
		if err != nil {
			return err
		}
		if unhealthy == 0 {
			break
		}
		// A list of them all is too much work for the API server to ask for more often.
		if err := ctxtime.Wait(ctx, 2*time.Second); err != nil {
			return fmt.Errorf("%d volumes are not healthy: %w", unhealthy, err)
		}
	}
	return f.each(func(_ int, s *bench.Subject) (err error) {
		if s.Disk == nil {
			s.Disk, err = f.Open(ctx, f.Outsiders(s.Volume)[0], s.Volume.Name)
		}
		return err
	})
}

func (f fleet) refresh(ctx context.Context) (unhealthy int, err error) {
	var list v1alpha1.ReplicatedVolumeList
	if err := f.Client().List(ctx, &list); err != nil {
		return 0, err
	}
	byName := map[string]*sandbox.Volume{}
	for i := range list.Items {
		byName[list.Items[i].Name] = &list.Items[i]
	}
	for _, s := range f.subjects {
		v := byName[s.Volume.Name]
		if v == nil {
			return 0, fmt.Errorf("volume %s is gone", s.Volume.Name)
		}
		if s.Volume = v; !sandbox.Healthy(v) {
			unhealthy++
		}
	}
	return unhealthy, nil
}

// count returns how many volumes a node leads, and how many it has a copy of.
func (f fleet) count(node string) (led, copies int) {
	for _, s := range f.subjects {
		if s.Volume.Status.Primary == node {
			led++
		}
		if sandbox.Placed(s.Volume, node) {
			copies++
		}
	}
	return led, copies
}
