package mirror

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/site"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy/farcopytest"
	"github.com/godwit-storage/godwit/node-agent/internal/pinned"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// cluster is a site that mirrors.
type cluster struct {
	*farcopytest.Cluster
	service *Service
	// received counts what the gateway has passed on. At allowed, it passes nothing more.
	received, allowed atomic.Int64
	sessions          atomic.Int64
}

// newCluster has a copy of the volume on each node.
func newCluster(t *testing.T, follows bool, nodes ...string) *cluster {
	c := &cluster{Cluster: farcopytest.New(t)}
	c.service = &Service{Images: &pinned.Opener{}, Log: c.Log, Site: c.Site}
	c.allow(1 << 50)
	mux := http.NewServeMux()
	agentapi.Offer.Handle(mux, func(context.Context, agentapi.MirrorOffer) (func(net.Conn), error) {
		reign := c.Leader()
		if reign == nil {
			return nil, rep.ErrNotServing
		}
		return func(conn net.Conn) {
			c.Track(conn)
			c.sessions.Add(1)
			c.service.end(reign).follow(&metered{Conn: conn, cluster: c})
		}, nil
	})
	c.Start(rep.Config{Follows: follows}, c, mux, nodes...)
	return c
}

func (c *cluster) end() *end { return c.service.end(c.Reign()) }

func (c *cluster) Lead(r *engine.Reign) { c.service.Lead(r) }

func (c *cluster) Fetch(*engine.Reign, rep.Traits, blocklog.Block, []byte) error {
	return errors.New("these volumes have no source")
}

// newPair returns a source and a far site that it has yet to be told to mirror to.
func newPair(t *testing.T) (source, far *cluster) {
	t.Parallel()
	return newCluster(t, false, "a"), newCluster(t, true, "a")
}

func (c *cluster) mirrorAt(config site.Config) {
	config.Namespaces = []string{"ns"}
	c.Remote.Store(&config)
	c.Edit(func(a *engine.Assignment) {
		a.Mirror = agentapi.MirrorSettings{Site: "far", Namespace: "ns", Name: "v"}
	})
}

func (c *cluster) mirrorTo(far *cluster) { c.mirrorAt(*c.ConfigOf(far.Cluster)) }

func join(source, far *cluster) {
	far.mirrorTo(source)
	source.mirrorTo(far)
}

func (c *cluster) order(order string, yielded uint64) {
	c.T.Helper()
	farcopytest.Must(c.T, c.end().obey(agentapi.MirrorOrder{Order: order, Yielded: yielded}))
}

func (c *cluster) awaitState(what string, done func(agentapi.MirrorState) bool) (state agentapi.MirrorState) {
	c.T.Helper()
	farcopytest.Await(c.T, what, func() bool {
		var err error
		state, err = c.end().state()
		return err == nil && done(state)
	})
	return state
}

func (c *cluster) awaitLevel() {
	c.T.Helper()
	farcopytest.Await(c.T, "the far copy to be level", func() bool {
		e := c.end()
		e.mu.Lock()
		l := e.lag
		e.mu.Unlock()
		if l == nil {
			return false
		}
		l.mu.Lock()
		defer l.mu.Unlock()
		return l.consistent && l.level(l.far)
	})
}

func (c *cluster) awaitDiverged() {
	c.T.Helper()
	c.awaitState("a divergence", func(s agentapi.MirrorState) bool { return s.Reason == agentapi.Diverged })
}

// yield does as the controller does, without the checkpoint.
func (c *cluster) yield() {
	c.T.Helper()
	c.order(agentapi.Yield, 0)
	c.order(agentapi.Discard, c.awaitState("a yield", func(s agentapi.MirrorState) bool { return s.Yielded != 0 }).Yielded)
}

// allow lets that many more bytes in.
func (c *cluster) allow(bytes int64) { c.allowed.Store(c.received.Load() + bytes) }

func (c *cluster) stalled() bool { return c.received.Load() >= c.allowed.Load() }

type metered struct {
	net.Conn
	*cluster
	closed atomic.Bool
}

func (m *metered) Read(p []byte) (int, error) {
	for !m.closed.Load() {
		if left := m.allowed.Load() - m.received.Load(); left > 0 {
			n, err := m.Conn.Read(p[:min(int64(len(p)), left)])
			m.received.Add(int64(n))
			return n, err
		}
		time.Sleep(2 * time.Millisecond)
	}
	return 0, net.ErrClosed
}

func (m *metered) Close() error {
	m.closed.Store(true)
	return m.Conn.Close()
}

func requireEqual(t *testing.T, source, far *cluster) {
	t.Helper()
	source.awaitLevel()
	if want := source.Contents(); want == nil || !bytes.Equal(far.Contents(), want) {
		t.Fatal("the far copy differs from its source")
	}
}
