package bench

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/relay"
)

// Sites are two clusters, paired through a link that counts.
type Sites struct {
	Near, Far *Bench
	Link      *sandbox.Link
}

// StartSites starts this sandbox and another like it, in farDir if that is not empty.
func (b *Bench) StartSites(ctx context.Context, farDir string, cluster sandbox.Shape, shape relay.Shape) (Sites, error) {
	far, err := b.AnotherIn(farDir)
	if err != nil {
		return Sites{}, err
	}
	var up errgroup.Group
	for _, site := range []*Bench{b, far} {
		up.Go(func() error { return site.Up(ctx, cluster) })
	}
	if err := up.Wait(); err != nil {
		return Sites{}, err
	}
	if shape != (relay.Shape{}) {
		fmt.Printf("two such clusters, at %g Mbit/s and a round trip of %v\n", float64(shape.BitsPerSecond)/1e6, shape.RoundTrip)
	}
	link, err := b.LinkTo(ctx, far.Sandbox, shape)
	return Sites{b, far, link}, err
}

// Sent returns the bytes that have crossed to the far site.
func (s Sites) Sent() (int64, error) { return s.Link.Sent(s.Near.Sandbox) }

// BothWays adds those that have come back.
func (s Sites) BothWays() (int64, error) {
	out, err := s.Sent()
	back, backErr := s.Link.Sent(s.Far.Sandbox)
	return out + back, errors.Join(err, backErr)
}
