// Bench-migrate measures migrations between two clusters, beside rsync and casync,
// and prints each figure beside its target. It fails if one is missed.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/ctxtime"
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

// sites adds the steps of this benchmark.
type sites struct{ bench.Sites }

func startSites(ctx context.Context, near *bench.Bench, shape relay.Shape) (*sites, error) {
	s, err := near.StartSites(ctx, "", sandbox.Shape{Capacity: "16Gi"}, shape)
	return &sites{s}, err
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
		Spec:       v1alpha1.WANMigrationSpec{Volumes: []string{name}, Site: s.Far.SiteName()},
	}
	before, err := s.BothWays()
	if err != nil {
		return o, err
	}
	start := time.Now()
	err = s.Near.Client().Create(ctx, o.WANMigration)
	for err == nil && !sandbox.Holds(o.Status.Conditions, v1alpha1.ConditionCompleted) {
		if o.Status.Phase == v1alpha1.MigrationFailed {
			err = errors.New("it failed")
		} else if err = ctxtime.Wait(ctx, lookEvery(o.Status.Phase)); err == nil {
			err = s.Near.Client().Get(ctx, client.ObjectKeyFromObject(o), o.WANMigration)
		}
	}
	if o.took, o.ended = time.Since(start), time.Now(); err != nil {
		return o, fmt.Errorf("migration %s, with the status %+v: %w", name, o.Status, err)
	}
	after, err := s.BothWays()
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
	return errors.Join(s.Near.Delete(ctx, o.WANMigration), s.Near.Remove(ctx, o.Name), s.Far.Remove(ctx, o.Name))
}

func megabytes(n int64) float64 { return float64(n) / 1e6 }
