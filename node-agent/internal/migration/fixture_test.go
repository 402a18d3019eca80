package migration

import (
	"bytes"
	"context"
	"net"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy/farcopytest"
	"github.com/godwit-storage/godwit/node-agent/internal/pinned"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// cluster is a site of one node that migrates.
type cluster struct {
	*farcopytest.Cluster
	service *Service
	// muted loses what its far end says.
	muted atomic.Bool
}

func newCluster(t *testing.T, config rep.Config) *cluster {
	c := &cluster{Cluster: farcopytest.New(t)}
	c.service = &Service{Images: &pinned.Opener{}, Log: c.Log, Site: c.Site}
	mux := http.NewServeMux()
	agentapi.Emigrate.Handle(mux, func(_ context.Context, offer agentapi.MigrationOffer) (func(net.Conn), error) {
		reign := c.Leader()
		if reign == nil {
			return nil, rep.ErrNotServing
		}
		return func(conn net.Conn) {
			c.Track(conn)
			c.service.end(reign).immigrant().serve(mutable{conn, c}, agentapi.MigrationStream{Stream: offer.Stream})
		}, nil
	})
	c.Start(config, c, mux, "a")
	return c
}

func newFarSite(t *testing.T) *cluster { return newCluster(t, rep.Config{Arrives: true}) }

func (c *cluster) end() *end { return c.service.end(c.Reign()) }

func (c *cluster) Lead(r *engine.Reign) { c.service.Lead(r) }

func (c *cluster) Fetch(r *engine.Reign, _ rep.Traits, first blocklog.Block, data []byte) error {
	return c.service.Borrow(r, first, data)
}

type mutable struct {
	net.Conn
	*cluster
}

func (m mutable) Write(p []byte) (int, error) {
	if m.muted.Load() {
		return len(p), nil
	}
	return m.Conn.Write(p)
}

func pattern(b byte) []byte { return bytes.Repeat([]byte{b}, blockSize) }

// newMigration returns a source with some data, once it is ready to switch to the far site.
func newMigration(t *testing.T) (source, far *cluster) {
	t.Parallel()
	source, far = newCluster(t, rep.Config{}), newFarSite(t)
	source.Write(0, bytes.Repeat(pattern(1), 64))
	source.migrateTo(far)
	return source, far
}

func (c *cluster) migrateTo(far *cluster) {
	c.Remote.Store(c.ConfigOf(far.Cluster))
	c.Edit(func(a *engine.Assignment) {
		a.Migration = agentapi.MigrationSettings{ID: "m", Site: "far", Namespace: "ns", MaxPause: time.Second, PostCopy: true}
	})
	c.awaitStage("", agentapi.StageSettled)
}

func (c *cluster) tell(order string, attempt uint64) (agentapi.MigrationState, error) {
	return c.end().answer(c.T.Context(), agentapi.MigrationOrder{Migration: "m", Order: order, Attempt: attempt})
}

func (c *cluster) mustTell(order string, attempt uint64) agentapi.MigrationState {
	c.T.Helper()
	state, err := c.tell(order, attempt)
	farcopytest.Must(c.T, err)
	return state
}

func (c *cluster) awaitStage(order string, stage agentapi.MigrationStage) {
	c.T.Helper()
	farcopytest.Await(c.T, "the migration", func() bool {
		state, err := c.tell(order, 0)
		return err == nil && state.Stage >= stage
	})
}

func (c *cluster) switchOver() {
	c.T.Helper()
	c.mustTell(agentapi.Fence, 0)
	c.awaitStage(agentapi.Grant, agentapi.StageVerified)
	c.Edit(func(a *engine.Assignment) { a.Config.Left, a.Migration.Switched = true, true })
}

// submit starts a write through a device that stays open.
func submit(d blockio.Device, offset int64, data []byte) <-chan error {
	done, r := make(chan error, 1), farcopytest.Writing(offset, data)
	r.Done = func(_ *blockio.Request, err error) { done <- err }
	d.Submit(r)
	return done
}

func (c *cluster) open() blockio.Device {
	c.end()
	d, err := c.Node(c.Membership().Primary).Open(c.T.Context(), "ns/v")
	farcopytest.Must(c.T, err)
	c.T.Cleanup(d.Close)
	return d
}
