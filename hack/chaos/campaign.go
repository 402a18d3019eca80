package main

import (
	"context"
	"fmt"
	"hash/fnv"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/netns"
	"github.com/godwit-storage/godwit/internal/sandbox/relay"
)

const (
	mib         = 1 << 20
	volumeBytes = 16 * mib
	longWait    = 45 * time.Second
)

var linkShape = relay.Shape{BitsPerSecond: 200e6, RoundTrip: 20 * time.Millisecond}

type campaign struct {
	options
	*journal
	dir    string
	router *netns.Router
	// sites are east and west.
	sites []*site
	// mirrored writes to the volume of east that has a far copy in west.
	mirrored *guest

	// fail ends the campaign.
	fail context.CancelCauseFunc
	// calm means that no more faults come.
	calm   atomic.Bool
	lasted time.Duration
}

// random returns the seed's numbers for one purpose, whatever the others have drawn.
func (c *campaign) random(purpose string) *rand.Rand {
	hash := fnv.New64a()
	_, _ = hash.Write([]byte(purpose))
	return rand.New(rand.NewPCG(c.seed, hash.Sum64()))
}

func (c *campaign) patient(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, c.patience, fmt.Errorf("gave up after %v", c.patience))
}

// await repeats attempt until it succeeds, or patience runs out. A long wait is
// noted, since it may be for something that only a later fault sets free.
func (c *campaign) await(ctx context.Context, attempt func(context.Context) error) error {
	ctx, cancel := c.patient(ctx)
	defer cancel()
	began, noted := time.Now(), false
	return sandbox.Poll(ctx, func() error {
		err := attempt(ctx)
		if err != nil && !noted && time.Since(began) > longWait {
			noted = true
			c.note("", "still waiting after %v: %.1000v", longWait, err)
		}
		return err
	})
}

// spawn runs a job whose error ends the campaign.
func (c *campaign) spawn(jobs *sync.WaitGroup, name string, job func() error) {
	jobs.Go(func() {
		if err := job(); err != nil {
			c.fail(fmt.Errorf("%s: %w", name, err))
		}
	})
}

func (c *campaign) atEachSite(ctx context.Context, do func(*site, context.Context) error) error {
	group, ctx := errgroup.WithContext(ctx)
	for _, s := range c.sites {
		group.Go(func() error {
			if err := do(s, ctx); err != nil {
				return fmt.Errorf("%s: %w", s.name, err)
			}
			return nil
		})
	}
	return group.Wait()
}

func (c *campaign) run(ctx context.Context) error {
	ctx, c.fail = context.WithCancelCause(ctx)
	defer c.fail(nil)
	for _, stage := range []func(context.Context) error{c.build, c.populate, c.storm, c.conclude} {
		if err := stage(ctx); err != nil || ctx.Err() != nil {
			c.fail(err)
			return context.Cause(ctx)
		}
	}
	return nil
}

func (c *campaign) build(ctx context.Context) (err error) {
	if c.router, err = netns.NewRouter(); err != nil {
		return err
	}
	wan, err := c.router.AddHost()
	if err != nil {
		return err
	}
	for i, name := range []string{"east", "west"} {
		s, err := newSite(c, name, 3-i, wan)
		if err != nil {
			return err
		}
		c.sites = append(c.sites, s)
	}
	if err := c.atEachSite(ctx, (*site).up); err != nil {
		return err
	}
	for _, s := range c.sites {
		c.spawn(new(sync.WaitGroup), s.name, func() error { return s.watch(ctx) })
	}
	_, err = c.sites[0].LinkTo(ctx, c.sites[1].Sandbox, linkShape)
	return err
}

// populate makes the volumes that last for the whole campaign.
func (c *campaign) populate(ctx context.Context) error {
	east, west := c.sites[0], c.sites[1]
	mirrored := sandbox.NewVolume("mirrored", volumeBytes, 2)
	mirrored.Spec.Mirror = &v1alpha1.Mirror{Site: west.name}
	for _, v := range []struct {
		*sandbox.Volume
		site *site
		node int
	}{
		{mirrored, east, 1},
		{sandbox.NewVolume("two", volumeBytes, 2), east, 2},
		{sandbox.NewVolume("three", volumeBytes, 3), east, 3},
		{sandbox.NewVolume("pair", volumeBytes, 2), west, 1},
	} {
		g, err := v.site.startGuest(ctx, v.Volume, sandbox.NodeName(v.node))
		if err != nil {
			return err
		}
		v.site.guests = append(v.site.guests, g)
	}
	c.mirrored = east.guests[0]
	if err := west.awaitVolume(ctx, mirrored.Name, sandbox.Is(v1alpha1.ConditionMirrored)); err != nil {
		return err
	}
	return c.atEachSite(ctx, (*site).recover)
}

// storm causes the faults, and then lets each workflow finish what it has begun.
func (c *campaign) storm(ctx context.Context) error {
	var faults, workflows sync.WaitGroup
	began := time.Now()
	c.spawn(&workflows, "mirror", func() error { return c.followMirror(ctx) })
	c.spawn(&workflows, "migration", func() error { return c.migrateVolumes(ctx) })
	for _, s := range c.sites {
		c.spawn(&workflows, s.name, func() error { return s.takeCheckpoints(ctx) })
		c.spawn(&faults, s.name, func() error {
			for e := range s.schedule() {
				if !c.short && time.Since(began) >= c.duration && c.faultCount() >= c.faults {
					break
				}
				if err := s.suffer(ctx, e); err != nil {
					return err
				}
			}
			return nil
		})
	}
	faults.Wait()
	c.lasted = time.Since(began)
	c.calm.Store(true)
	workflows.Wait()
	return nil
}

// conclude requires everything to recover, and every copy to hold every byte.
func (c *campaign) conclude(ctx context.Context) error {
	c.note("", "the faults are over; verifying every copy")
	err := c.atEachSite(ctx, func(s *site, ctx context.Context) error {
		if err := s.recover(ctx); err != nil {
			return err
		}
		for _, g := range s.guests {
			if err := g.finish(ctx); err != nil {
				return err
			}
		}
		return nil
	})
	if err == nil {
		err = c.awaitMirrorLevel(ctx)
	}
	if err != nil {
		return err
	}
	c.sites[1].guests = append(c.sites[1].guests, c.mirrored)
	return c.atEachSite(ctx, (*site).verifyCopies)
}

// inOrder stops at the first step that fails.
func inOrder(steps ...func() error) error {
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func pick[T any](rng *rand.Rand, from []T) T { return from[rng.IntN(len(from))] }
