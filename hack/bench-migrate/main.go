// Bench-migrate measures migrations between two clusters, beside rsync and casync,
// and prints each figure beside its target. It fails if one is missed.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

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

var longLink = relay.Shape{BitsPerSecond: linkRate * 8, RoundTrip: roundTrip}

var imageDir = flag.String("images", "bin/debian", "the folder with base.img and app.img, which hack/debian-images.sh builds")

func main() {
	bench.Main(3, []bench.Benchmark{
		{Name: "bytes", Run: measureBytes},
		{Name: "peers", Run: measurePeers},
		{Name: "time", Run: measureTime},
		{Name: "pause", Run: measurePause},
		{Name: "memory", Run: measureMemory},
	})
}

// sites are two clusters, paired through a link that counts.
type sites struct {
	near, far *bench.Bench
	link      *sandbox.Link
}

func startSites(ctx context.Context, near *bench.Bench, shape relay.Shape) (*sites, error) {
	far, err := near.Another()
	if err != nil {
		return nil, err
	}
	var up errgroup.Group
	for _, b := range []*bench.Bench{near, far} {
		up.Go(func() error { return b.Up(ctx, sandbox.Shape{Capacity: "16Gi"}) })
	}
	if err := up.Wait(); err != nil {
		return nil, err
	}
	if shape != (relay.Shape{}) {
		fmt.Printf("two such clusters, at %g Mbit/s and a round trip of %v\n", float64(shape.BitsPerSecond)/1e6, shape.RoundTrip)
	}
	link, err := near.LinkTo(ctx, far.Sandbox, shape)
	return &sites{near, far, link}, err
}

func (s *sites) bothWays() (int64, error) {
	out, err := s.link.Sent(s.near.Sandbox)
	back, backErr := s.link.Sent(s.far.Sandbox)
	return out + back, errors.Join(err, backErr)
}

// outcome is what one migration took.
type outcome struct {
	*v1alpha1.WANMigration
	// wire is the relay's count, and took the time, from the object's creation until it was seen Completed.
	wire  int64
	took  time.Duration
	ended time.Time
}

func (s *sites) migrate(ctx context.Context, name string) (o outcome, err error) {
	o.WANMigration = &v1alpha1.WANMigration{
		ObjectMeta: metav1.ObjectMeta{Namespace: metav1.NamespaceDefault, Name: name},
		Spec:       v1alpha1.WANMigrationSpec{Volumes: []string{name}, Site: s.far.SiteName()},
	}
	before, err := s.bothWays()
	if err != nil {
		return o, err
	}
	start := time.Now()
	err = s.near.Client().Create(ctx, o.WANMigration)
	for err == nil && !sandbox.Holds(o.Status.Conditions, v1alpha1.ConditionCompleted) {
		if o.Status.Phase == v1alpha1.MigrationFailed {
			err = errors.New("it failed")
		} else if err = bench.Sleep(ctx, lookEvery(o.Status.Phase)); err == nil {
			err = s.near.Client().Get(ctx, client.ObjectKeyFromObject(o), o.WANMigration)
		}
	}
	if o.took, o.ended = time.Since(start), time.Now(); err != nil {
		return o, fmt.Errorf("migration %s, with the status %+v: %w", name, o.Status, err)
	}
	after, err := s.bothWays()
	o.wire = after - before
	return o, err
}

// lookEvery spares the API server, which shares the cores, until the end is near.
func lookEvery(phase v1alpha1.MigrationPhase) time.Duration {
	if phase == "" || phase == v1alpha1.MigrationPending || phase == v1alpha1.MigrationCopying {
		return 500 * time.Millisecond
	}
	return 50 * time.Millisecond
}

// forget removes a migration, and its volume at both sites.
func (s *sites) forget(ctx context.Context, o outcome) error {
	return errors.Join(s.near.Delete(ctx, o.WANMigration), s.near.Remove(ctx, o.Name), s.far.Remove(ctx, o.Name))
}

func megabytes(n int64) float64 { return float64(n) / 1e6 }
