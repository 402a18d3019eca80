package main

import (
	"context"
	"fmt"
	"iter"
	"math/rand/v2"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/godwit-storage/godwit/internal/ctxtime"
)

// harm is the worst that a kind of fault does.
type harm int

const (
	// aloof faults leave the agents and the ways between them alone.
	aloof harm = iota
	// transient faults can take any copy out of its set, and destroy nothing.
	transient
	// A wipe destroys a node's copies, and the sets know it.
	wipes
	// A flip spoils a copy that still counts. Until that is mended, no other may leave the set.
	flips
)

type kind struct {
	name   string
	harm   harm
	weight int
	// processes are those that it kills or stalls, if any.
	processes func(fault) []string
	// damage, if the kind has any, comes before the episode's other faults. mend comes after them.
	damage func(*site, context.Context, fault) (mend func() error, err error)
	// cause returns when the fault has been healed.
	cause func(*site, context.Context, fault) error
}

type fault struct {
	*kind
	// node is the victim, if the kind has one. rng makes the kind's other choices.
	node          string
	nodes         []string
	rng           *rand.Rand
	delay, length time.Duration
}

func (f fault) victims() []string {
	if f.processes == nil {
		return nil
	}
	return f.processes(f)
}

// episode is faults that overlap. Only the first may destroy data.
type episode struct {
	faults []fault
	// recovers means that the next episode waits for the site's health, and not only for the rest.
	recovers bool
	rest     time.Duration
}

func between(rng *rand.Rand, least, most time.Duration) time.Duration {
	return (least + time.Duration(rng.Int64N(int64(most-least)))).Round(100 * time.Millisecond)
}

// schedule follows from the seed and the site alone.
func (s *site) schedule() iter.Seq[episode] {
	rng := s.random("faults of " + s.name)
	if s.short {
		return slices.Values(shortSchedule(rng, s.name, s.nodes))
	}
	return func(yield func(episode) bool) {
		for yield(drawEpisode(rng, s.nodes)) {
		}
	}
}

func drawFault(rng *rand.Rand, k *kind, nodes []string) fault {
	f := fault{kind: k, node: pick(rng, nodes), nodes: nodes, rng: rand.New(rand.NewPCG(rng.Uint64(), 0))}
	// Some end before anyone notices, most outlast a failover, and a few outlast replaceAfter.
	f.length = pick(rng, []time.Duration{
		between(rng, 300*time.Millisecond, time.Second), between(rng, time.Second, 2*time.Second), between(rng, time.Second, 4*time.Second),
		between(rng, 2*time.Second, 6*time.Second), between(rng, 4*time.Second, 10*time.Second),
	})
	if rng.IntN(25) == 0 {
		f.length = between(rng, replaceAfter, 2*replaceAfter)
	}
	return f
}

func drawEpisode(rng *rand.Rand, nodes []string) episode {
	var urn []*kind
	for _, k := range kinds {
		urn = append(urn, slices.Repeat([]*kind{k}, k.weight)...)
	}
	e := episode{recovers: rng.IntN(2) == 0, rest: between(rng, time.Second, 8*time.Second)}
	for count := 1 + rng.IntN(3); len(e.faults) < count; {
		if f := drawFault(rng, pick(rng, urn), nodes); len(e.faults) == 0 {
			e.faults = []fault{f}
		} else if e.admits(f) {
			f.delay = between(rng, 0, e.faults[0].length+time.Second)
			e.faults = append(e.faults, f)
		} else if rng.IntN(4) == 0 {
			count--
		}
	}
	return e
}

// admits reports whether the guarantees cover one more fault beside the episode's.
func (e episode) admits(f fault) bool {
	if f.harm > transient || e.faults[0].harm == flips && f.harm != aloof {
		return false
	}
	return !slices.ContainsFunc(e.faults, func(other fault) bool {
		return slices.ContainsFunc(f.victims(), func(name string) bool { return slices.Contains(other.victims(), name) }) ||
			f.kind == fullDisk && other.node == f.node && (other.kind == fullDisk || other.kind == wipedNode)
	})
}

// shortSchedule has each kind once, at one site or the other.
func shortSchedule(rng *rand.Rand, site string, nodes []string) (episodes []episode) {
	for _, together := range map[string][][]*kind{
		"east": {{killedAgent, cutAgents, cutSites}, {flippedBlocks}, {flippedTail, killedController}, {wipedNode}, {stoppedAgent}},
		"west": {{fullDisk, stalledController}, {stalledAgent, cutAPI}, {flippedMetadata}, {killedSite}, {flippedNodeFiles, apiOutage}, {flippedShards}},
	}[site] {
		var e episode
		for _, k := range together {
			f := drawFault(rng, k, nodes)
			f.length = 3 * time.Second
			e.faults = append(e.faults, f)
		}
		episodes = append(episodes, e)
	}
	return episodes
}

// suffer causes an episode's faults and heals them. One that destroys data waits
// until the rest is whole, and is followed by nothing else until it is made good.
func (s *site) suffer(ctx context.Context, e episode) error {
	first := e.faults[0]
	var mend func() error
	if first.damage != nil {
		err := s.secure(ctx)
		if err == nil {
			mend, err = first.damage(s, ctx, first)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", first.name, err)
		}
	}
	group, during := errgroup.WithContext(ctx)
	for _, f := range e.faults {
		group.Go(func() error {
			if err := inOrder(func() error { return ctxtime.Wait(during, f.delay) }, func() error { return f.cause(s, during, f) }); err != nil {
				return fmt.Errorf("%s: %w", f.name, err)
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	if mend != nil {
		if err := mend(); err != nil {
			return fmt.Errorf("after the %s: %w", first.name, err)
		}
	}
	full := s.fullness.Load()%2 == 1
	if e.recovers || full {
		if err := s.recover(ctx); err != nil {
			return err
		}
	}
	if err := ctxtime.Wait(ctx, e.rest); err != nil || !full {
		return err
	}
	// Copies look at their disks once a second.
	defer s.fullness.Add(1)
	return ctxtime.Wait(ctx, 2*time.Second-e.rest)
}
