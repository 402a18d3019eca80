package main

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/nbdclient"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
)

// stepPause leaves most of two cores to the sites.
const stepPause = 40 * time.Millisecond

// guest writes to a volume through one node, as a VM there would. It may lose its
// connection when that node's agent is killed, and be refused while a disk is full.
// Any other error ends the campaign.
type guest struct {
	*workload.History
	site         *site
	node, volume string
	// far is the site that the volume migrates to, whose disks count too.
	far      atomic.Pointer[site]
	stopping atomic.Bool
	running  sync.WaitGroup
}

func (s *site) startGuest(ctx context.Context, v *sandbox.Volume, node string) (*guest, error) {
	g := &guest{History: workload.NewHistory(v.Spec.Size.Value(), s.random(v.Name).Uint64()), site: s, node: node, volume: v.Name}
	if err := s.create(ctx, v); err != nil {
		return nil, err
	}
	s.track(g.History)
	s.spawn(&g.running, "a guest in "+s.name, func() error {
		return s.connect(ctx, node, v.Name, func(disk *nbdclient.Client) error { return g.write(ctx, disk) })
	})
	return g, nil
}

func (g *guest) write(ctx context.Context, disk *nbdclient.Client) error {
	for !g.stopping.Load() {
		before := g.fullness()
		err := g.Step(disk)
		if errors.Is(err, workload.ErrRefused) && (before[0]%2 == 1 || before[1]%2 == 1 || before != g.fullness()) {
			g.site.count(stepsRefused, 1)
		} else if err != nil {
			return err
		}
		if err := ctxtime.Wait(ctx, stepPause); err != nil {
			return err
		}
	}
	return g.Verify(disk)
}

func (g *guest) fullness() (both [2]int64) {
	if far := g.far.Load(); far != nil {
		both[1] = far.fullness.Load()
	}
	both[0] = g.site.fullness.Load()
	return both
}

// progress waits for more writes to complete than can have been in flight.
func (g *guest) progress(ctx context.Context) error {
	_, begun := g.Steps()
	written := g.Written.Load()
	return g.site.await(ctx, func(context.Context) error {
		if ended, _ := g.Steps(); ended < begun+2 || g.Written.Load() == written {
			return fmt.Errorf("the guest of %s on %s in %s is stuck after step %d", g.volume, g.node, g.site.name, ended)
		}
		return nil
	})
}

// finish has the guest stop and read its whole disk.
func (g *guest) finish(ctx context.Context) error {
	g.stopping.Store(true)
	stopped := make(chan struct{})
	go func() {
		g.running.Wait()
		close(stopped)
	}()
	ctx, cancel := g.site.patient(ctx)
	defer cancel()
	select {
	case <-stopped:
		return context.Cause(ctx)
	case <-ctx.Done():
		return fmt.Errorf("the guest of %s on %s in %s is stuck: %w", g.volume, g.node, g.site.name, context.Cause(ctx))
	}
}

// connect calls work with a connection to a volume, and again whenever the agent is killed under it.
func (s *site) connect(ctx context.Context, node, volume string, work func(*nbdclient.Client) error) error {
	for {
		var disk *nbdclient.Client
		var agent int
		err := s.await(ctx, func(ctx context.Context) (err error) {
			agent = s.Pid(node)
			disk, err = s.Dial(ctx, node, volume)
			return err
		})
		if err != nil {
			return err
		}
		stop := context.AfterFunc(ctx, func() { disk.Close() })
		err = work(disk)
		stop()
		disk.Close()
		if err == nil {
			return nil
		}
		if !errors.Is(err, nbdclient.ErrDisconnected) || ctx.Err() != nil || !s.isKilled(node) && s.Pid(node) == agent {
			return errors.Join(context.Cause(ctx), fmt.Errorf("volume %s through %s in %s: %w", volume, node, s.name, err))
		}
		s.count(reconnections, 1)
	}
}

// use is connect for work that must end.
func (s *site) use(ctx context.Context, node, volume string, work func(*nbdclient.Client) error) error {
	ctx, cancel := s.patient(ctx)
	defer cancel()
	return s.connect(ctx, node, volume, work)
}
