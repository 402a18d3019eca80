package main

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/nbdclient"
)

const mirrorPause = 2 * time.Second

// farState returns the step of the source that the far copy stands at, which is not before from.
func (c *campaign) farState(ctx context.Context, node string, from int) (step int, err error) {
	err = c.sites[1].use(ctx, node, c.mirrored.volume, func(disk *nbdclient.Client) error {
		step, err = c.mirrored.Identify(disk, from, math.MaxInt)
		return err
	})
	return step, err
}

// followMirror requires the far copy always to be a state that the source has had,
// never to go back, and not to stand still for good.
func (c *campaign) followMirror(ctx context.Context) error {
	rng := c.random("mirror")
	for last, movedAt := 0, time.Now(); ; {
		step, err := c.farState(ctx, pick(rng, c.sites[1].nodes), last)
		if err != nil {
			return err
		}
		c.count(farStatesVerified, 1)
		if step > last {
			last, movedAt = step, time.Now()
		} else if time.Since(movedAt) > c.patience {
			return fmt.Errorf("the far copy has stood at step %d for %v", last, c.patience)
		}
		if c.calm.Load() {
			return nil
		}
		if err := ctxtime.Wait(ctx, mirrorPause); err != nil {
			return err
		}
	}
}

// awaitMirrorLevel is for when the source's guest has stopped.
func (c *campaign) awaitMirrorLevel(ctx context.Context) error {
	ended, _ := c.mirrored.Steps()
	return c.await(ctx, func(ctx context.Context) error {
		_, err := c.farState(ctx, c.sites[1].nodes[0], ended)
		return err
	})
}
