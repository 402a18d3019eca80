package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/netns"
)

func agent(f fault) []string      { return []string{f.node} }
func everyAgent(f fault) []string { return f.nodes }
func controller(fault) []string   { return []string{sandbox.Controller} }
func apiServer(fault) []string    { return []string{sandbox.APIServer} }

var (
	killedAgent       = &kind{name: "killed agent", harm: transient, weight: 8, processes: agent, cause: (*site).killProcess}
	killedSite        = &kind{name: "every agent killed", harm: transient, weight: 2, processes: everyAgent, cause: (*site).killProcess}
	stoppedAgent      = &kind{name: "stopped agent", harm: transient, weight: 3, processes: agent, cause: (*site).stopProcess}
	killedController  = &kind{name: "killed controller", harm: aloof, weight: 3, processes: controller, cause: (*site).killProcess}
	stalledAgent      = &kind{name: "stalled agent", harm: transient, weight: 5, processes: agent, cause: (*site).stallProcess}
	stalledController = &kind{name: "stalled controller", harm: aloof, weight: 2, processes: controller, cause: (*site).stallProcess}
	apiOutage         = &kind{name: "API outage", harm: aloof, weight: 3, processes: apiServer, cause: (*site).stopAPI}
	cutAgents         = &kind{name: "cut between agents", harm: transient, weight: 6, cause: (*site).cutAgents}
	cutAPI            = &kind{name: "cut from the API server", harm: aloof, weight: 3, cause: (*site).cutAPI}
	cutSites          = &kind{name: "cut between sites", harm: aloof, weight: 2, cause: (*site).cutSites}
	fullDisk          = &kind{name: "full disk", harm: transient, weight: 4, cause: (*site).fillDisk}
	wipedNode         = &kind{name: "wiped node", harm: wipes, weight: 4, processes: agent, damage: (*site).wipe, cause: (*site).reviveLater}
	flippedBlocks     = &kind{name: "flipped bits in blocks", harm: flips, weight: 3, damage: (*site).flipBlocks, cause: (*site).linger}
	flippedMetadata   = &kind{name: "flipped bit in metadata", harm: flips, weight: 2, damage: (*site).flipMetadata, cause: (*site).linger}
	flippedTail       = &kind{name: "flipped bit in a log's tail", harm: flips, weight: 2, processes: agent, damage: (*site).flipTail, cause: (*site).reviveLater}
	flippedShards     = &kind{name: "flipped bits in shards", harm: flips, weight: 3, damage: (*site).flipShards, cause: (*site).linger}
	flippedNodeFiles  = &kind{name: "flipped bits in a node's other files", harm: transient, weight: 2, processes: agent, cause: (*site).flipNodeFiles}

	kinds = []*kind{
		killedAgent, killedSite, stoppedAgent, killedController, stalledAgent, stalledController, apiOutage, cutAgents, cutAPI, cutSites,
		fullDisk, wipedNode, flippedBlocks, flippedMetadata, flippedTail, flippedShards, flippedNodeFiles,
	}
)

func (s *site) linger(ctx context.Context, f fault) error { return ctxtime.Wait(ctx, f.length) }

func (s *site) killProcess(ctx context.Context, f fault) error {
	s.record(s.name, f, "SIGKILL to %v for %v", f.victims(), f.length)
	if err := s.kill(f.victims()...); err != nil {
		return err
	}
	return s.reviveLater(ctx, f)
}

// stopProcess makes an agent hand its volumes over, in the middle of the episode's other faults.
func (s *site) stopProcess(ctx context.Context, f fault) error {
	s.record(s.name, f, "SIGTERM to %v for %v", f.victims(), f.length)
	s.setKilled(f.victims(), true)
	if err := s.Stop(f.victims()...); err != nil {
		return err
	}
	return s.reviveLater(ctx, f)
}

func (s *site) reviveLater(ctx context.Context, f fault) error {
	if err := ctxtime.Wait(ctx, f.length); err != nil {
		return err
	}
	return s.revive(ctx, f.victims()...)
}

func (s *site) stallProcess(ctx context.Context, f fault) error {
	name := f.victims()[0]
	s.record(s.name, f, "SIGSTOP to %s for %v", name, f.length)
	return errors.Join(s.Signal(name, syscall.SIGSTOP), ctxtime.Wait(ctx, f.length), s.Signal(name, syscall.SIGCONT))
}

func (s *site) stopAPI(ctx context.Context, f fault) error {
	if f.rng.IntN(2) == 0 {
		return s.killProcess(ctx, f)
	}
	return s.stallProcess(ctx, f)
}

// cutAgents parts a node from one other, or from all.
func (s *site) cutAgents(ctx context.Context, f fault) error {
	others := s.others(f.node)
	if f.rng.IntN(2) == 0 {
		others = []string{pick(f.rng, others)}
	}
	return s.cut(ctx, f, []string{f.node}, others)
}

func (s *site) cutAPI(ctx context.Context, f fault) error {
	return s.cut(ctx, f, []string{pick(f.rng, []string{f.node, f.node, sandbox.Controller})}, []string{sandbox.APIServer})
}

func (s *site) cutSites(ctx context.Context, f fault) error {
	return s.cut(ctx, f, append([]string{sandbox.Controller}, s.nodes...), []string{sandbox.Relay})
}

// cut drops the packets that go one way between two groups of processes.
func (s *site) cut(ctx context.Context, f fault, from, to []string) error {
	if f.rng.IntN(2) == 0 {
		from, to = to, from
	}
	hosts := func(names []string) (hosts []netns.Host) {
		for _, name := range names {
			hosts = append(hosts, s.hosts[name])
		}
		return hosts
	}
	s.record(s.name, f, "from %v to %v for %v", from, to, f.length)
	// A cut that dropped nothing was no fault, and is made again.
	return s.await(ctx, func(ctx context.Context) error {
		restore, err := s.router.Cut(hosts(from), hosts(to))
		if err != nil {
			s.fail(err)
			return err
		}
		waited := ctxtime.Wait(ctx, f.length)
		packets, err := restore()
		if s.count(packetsDropped, packets); packets == 0 {
			return errors.Join(errors.New("no packet was dropped"), err)
		}
		return errors.Join(waited, err)
	})
}

// fillDisk takes the last byte of a node's file system, and in half of the cases
// also whatever comes free, such as the agent's ballast.
func (s *site) fillDisk(ctx context.Context, f fault) error {
	again, manner := f.length, "once"
	if f.rng.IntN(2) == 0 {
		again, manner = 50*time.Millisecond, "again and again"
	}
	s.record(s.name, f, "%s is filled %s for %v", f.node, manner, f.length)
	s.fullness.Or(1)
	hoard, err := os.Create(filepath.Join(s.DataDir(f.node), "hoard"))
	if err != nil {
		return err
	}
	defer hoard.Close()
	var size int64
	for end := time.Now().Add(f.length); err == nil && (size == 0 || time.Now().Before(end)); err = ctxtime.Wait(ctx, again) {
		for piece := int64(16 * mib); piece >= 4096; {
			switch err := syscall.Fallocate(int(hoard.Fd()), 0, size, piece); {
			case err == nil:
				size += piece
			case errors.Is(err, syscall.ENOSPC):
				piece /= 2
			case !errors.Is(err, syscall.EINTR):
				return fmt.Errorf("fill the disk of %s: %w", f.node, err)
			}
		}
	}
	return errors.Join(err, os.Remove(hoard.Name()))
}
