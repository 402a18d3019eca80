// Bench-mirror measures mirroring between two clusters over a long link, and
// prints each figure beside its target. It fails if one is missed.
package main

import (
	"context"
	"flag"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/relay"
)

const (
	mib = 1 << 20
	// linkRate is in bytes per second.
	linkRate  = 100e6 / 8
	roundTrip = 80 * time.Millisecond
)

var quick = flag.Bool("quick", false, "use sizes and times that are too small for the figures to count")

func main() {
	bench.Main(5, []bench.Benchmark{
		{Name: "lag", Run: measureLag},
		{Name: "backlog", Run: measureBacklog},
		{Name: "latency", Run: measureLatency, OneSession: true},
		{Name: "empty", Run: measureEmpty},
	})
}

// scaled chooses between the real amount and that of a trial.
func scaled(full, trial int) int {
	if *quick {
		return trial
	}
	return full
}

// sites are two clusters, paired through a shaped link.
type sites struct {
	near, far *bench.Bench
	link      *sandbox.Link
}

func startSites(ctx context.Context, near *bench.Bench, farDir string) (*sites, error) {
	far, err := near.AnotherIn(farDir)
	if err != nil {
		return nil, err
	}
	var up errgroup.Group
	for _, b := range []*bench.Bench{near, far} {
		up.Go(func() error { return b.Up(ctx, sandbox.Shape{}) })
	}
	if err := up.Wait(); err != nil {
		return nil, err
	}
	fmt.Printf("two such clusters, at %g Mbit/s and a round trip of %v\n", linkRate*8/1e6, roundTrip)
	link, err := near.LinkTo(ctx, far.Sandbox, relay.Shape{BitsPerSecond: linkRate * 8, RoundTrip: roundTrip})
	return &sites{near, far, link}, err
}

// mirror asks for a far copy of a volume, and waits until the source calls it Mirrored.
func (s *sites) mirror(ctx context.Context, name string) error {
	if err := s.near.PatchVolume(ctx, name, fmt.Sprintf(`{"spec":{"mirror":{"site":%q}}}`, s.far.SiteName())); err != nil {
		return err
	}
	_, err := s.near.AwaitVolume(ctx, name, sandbox.Is(v1alpha1.ConditionMirrored))
	return err
}

// sent returns the bytes that have crossed to the far site.
func (s *sites) sent() (int64, error) { return s.link.Sent(s.near.Sandbox) }
