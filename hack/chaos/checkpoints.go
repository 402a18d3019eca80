package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/nbdclient"
	"github.com/godwit-storage/godwit/internal/sandbox"
)

const checkpointPause = 4 * time.Second

// instant is what a checkpoint must hold of a guest's disk: a state between two steps.
type instant struct {
	*guest
	from, to int
}

type checkpoint struct {
	*sandbox.Checkpoint
	instants []instant
}

// takeCheckpoints restores each checkpoint only once the next is stored, so that
// each builds on another, and lies on disk through some faults.
func (s *site) takeCheckpoints(ctx context.Context) error {
	rng := s.random("checkpoints of " + s.name)
	var kept *checkpoint
	for number := 1; ; number++ {
		var next *checkpoint
		var err error
		if kept == nil || !s.calm.Load() {
			if next, err = s.takeCheckpoint(ctx, rng, fmt.Sprint("checkpoint-", number)); err != nil {
				return err
			}
		}
		if kept != nil {
			if err := s.restoreCheckpoint(ctx, rng, kept); err != nil {
				return fmt.Errorf("restore %s: %w", kept.Name, err)
			}
		}
		if kept = next; s.calm.Load() && kept == nil {
			return nil
		}
		for waited := time.Duration(0); waited < checkpointPause && !s.calm.Load(); waited += time.Second {
			if err := ctxtime.Wait(ctx, time.Second); err != nil {
				return err
			}
		}
	}
}

func ended(c *sandbox.Checkpoint) bool {
	return sandbox.Holds(c.Status.Conditions, v1alpha1.ConditionReady) || sandbox.Holds(c.Status.Conditions, v1alpha1.ConditionFailed)
}

// takeCheckpoint returns nil if the checkpoint gave way to the guests on a full disk.
func (s *site) takeCheckpoint(ctx context.Context, rng *rand.Rand, name string) (*checkpoint, error) {
	c, fullness := &checkpoint{Checkpoint: sandbox.NewCheckpoint(name)}, s.fullness.Load()
	for _, i := range rng.Perm(len(s.guests))[:min(1+rng.IntN(2), len(s.guests))] {
		g := s.guests[i]
		from, _ := g.Steps()
		c.instants, c.Spec.Volumes = append(c.instants, instant{guest: g, from: from}), append(c.Spec.Volumes, g.volume)
	}
	if err := s.create(ctx, c.Checkpoint); err != nil {
		return nil, err
	}
	err := awaitObject(ctx, s, c.Checkpoint, func(c *sandbox.Checkpoint) bool {
		return ended(c) || sandbox.Holds(c.Status.Conditions, v1alpha1.ConditionTaken)
	})
	if err != nil {
		return nil, err
	}
	for i := range c.instants {
		_, c.instants[i].to = c.instants[i].Steps()
	}
	switch err := awaitObject(ctx, s, c.Checkpoint, ended); {
	case err != nil || sandbox.Holds(c.Status.Conditions, v1alpha1.ConditionReady):
		return c, err
	case sandbox.Holds(c.Status.Conditions, v1alpha1.ConditionFailed, "PoolFull") && (fullness%2 == 1 || fullness != s.fullness.Load()):
		s.count(checkpointsGivenUp, 1)
		return nil, s.remove(ctx, c.Checkpoint)
	}
	return nil, fmt.Errorf("%s has failed: %+v", name, c.Status.Conditions)
}

// restoreCheckpoint reads each volume as soon as it serves, and again when it is
// filled and the checkpoint is gone.
func (s *site) restoreCheckpoint(ctx context.Context, rng *rand.Rand, c *checkpoint) error {
	for i, at := range c.instants {
		v := sandbox.NewRestore(c.Name+"-"+at.volume, at.Size(), 2, c.Name, at.volume)
		identify := func() error {
			return s.use(ctx, pick(rng, s.nodes), v.Name, func(disk *nbdclient.Client) error {
				_, err := at.Identify(disk, at.from, at.to)
				return err
			})
		}
		err := inOrder(
			func() error { return s.create(ctx, v) },
			identify,
			func() error {
				if i < len(c.instants)-1 {
					return nil
				}
				return s.remove(ctx, c.Checkpoint)
			},
			func() error { return s.awaitVolume(ctx, v.Name, sandbox.Is(v1alpha1.ConditionFilled)) },
			identify,
			func() error { return s.remove(ctx, v) },
		)
		if err != nil {
			return err
		}
	}
	s.count(checkpointsVerified, 1)
	return nil
}
