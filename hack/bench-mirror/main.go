// Bench-mirror measures mirroring between two clusters over a long link, and
// prints each figure beside its target. It fails if one is missed.
package main

import (
	"context"
	"fmt"
	"time"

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

func main() {
	bench.OfferQuick()
	bench.Main(5, []bench.Benchmark{
		{Name: "lag", Run: measureLag},
		{Name: "backlog", Run: measureBacklog},
		{Name: "latency", Run: measureLatency, OneSession: true},
		{Name: "empty", Run: measureEmpty},
	})
}

// sites adds the steps of this benchmark.
type sites struct{ bench.Sites }

func startSites(ctx context.Context, near *bench.Bench, farDir string) (*sites, error) {
	s, err := near.StartSites(ctx, farDir, sandbox.Shape{}, relay.Shape{BitsPerSecond: linkRate * 8, RoundTrip: roundTrip})
	return &sites{s}, err
}

// mirror asks for a far copy of a volume, and waits until the source calls it Mirrored.
func (s *sites) mirror(ctx context.Context, name string) error {
	if err := s.Near.PatchVolume(ctx, name, fmt.Sprintf(`{"spec":{"mirror":{"site":%q}}}`, s.Far.SiteName())); err != nil {
		return err
	}
	_, err := s.Near.AwaitVolume(ctx, name, sandbox.Is(v1alpha1.ConditionMirrored))
	return err
}
