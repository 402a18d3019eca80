package mirror

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/site"
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/link/linktest"
	"github.com/godwit-storage/godwit/node-agent/internal/pinned"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	volumeID engine.VolumeID = "11111111-1111-4111-8111-111111111111"
	// volumeBytes is not a whole number of blocks.
	volumeBytes = 16<<20 + 512
	poolBytes   = 128 << 20
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func await(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// background runs work until the test ends or stop is called.
func background(t *testing.T, work func(context.Context, net.Listener) error) (address string, stop func()) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- work(ctx, l) }()
	stop = sync.OnceFunc(func() {
		cancel()
		must(t, <-done)
	})
	t.Cleanup(stop)
	return l.Addr().String(), stop
}

// cluster is real engines and a real gateway on loopback, around one volume's status kept in memory.
type cluster struct {
	t         *testing.T
	log       *slog.Logger
	service   *Service
	authority *linktest.Authority
	key       site.Key
	gateway   string
	// remote is where the volume is mirrored to.
	remote atomic.Pointer[site.Config]
	// received counts what the gateway has passed on. At allowed, it passes nothing more.
	received, allowed atomic.Int64
	sessions          atomic.Int64
	apiDown           atomic.Bool
	// muted loses what a migration's far end says.
	muted atomic.Bool

	mu         sync.Mutex
	nodes      map[string]*node
	assignment engine.Assignment
	conns      []net.Conn
}

type node struct {
	*engine.Engine
	dir, address string
	stop         func()
}

// newCluster has a copy of the volume on each node.
func newCluster(t *testing.T, follows bool, nodes ...string) *cluster {
	return newClusterOf(t, rep.Config{Follows: follows}, nodes...)
}

func newClusterOf(t *testing.T, config rep.Config, nodes ...string) *cluster {
	config.Size, config.Copies, config.MinCopies = volumeBytes, len(nodes), 1
	c := &cluster{t: t, log: slog.New(slog.DiscardHandler), authority: linktest.NewAuthority(), key: site.NewKey(), nodes: map[string]*node{}}
	c.service = &Service{Images: &pinned.Opener{}, Log: c.log, Site: func(_ string, config any) error {
		*config.(*site.Config) = *c.remote.Load()
		return nil
	}}
	c.allow(1 << 50)
	c.assignment = engine.Assignment{ID: volumeID, Export: "ns/v", Config: config}
	for _, name := range nodes {
		c.assignment.Config.Placements = append(c.assignment.Config.Placements, rep.Placement{Node: rep.Node(name)})
	}
	for _, name := range nodes {
		c.start(name, t.TempDir())
	}
	mux := http.NewServeMux()
	agentapi.Offer.Handle(mux, func(context.Context, agentapi.MirrorOffer) (func(net.Conn), error) {
		e := c.leader()
		if e == nil {
			return nil, rep.ErrNotServing
		}
		return func(conn net.Conn) {
			c.mu.Lock()
			c.conns = append(c.conns, conn)
			c.mu.Unlock()
			c.sessions.Add(1)
			e.follow(&metered{Conn: conn, cluster: c})
		}, nil
	})
	agentapi.Emigrate.Handle(mux, c.immigrate)
	c.gateway, _ = background(t, site.Gateway{
		Key: func() site.Key { return c.key }, Handler: mux, Log: c.log,
		Admit: func(context.Context, site.Identity, *site.Acceptance) error { return nil },
	}.Serve)
	await(t, "every copy", func() bool { return len(c.membership().InSync) == len(nodes) })
	return c
}

// newPair returns a source and a far site that it has yet to be told to mirror to.
func newPair(t *testing.T) (source, far *cluster) {
	t.Parallel()
	return newCluster(t, false, "a"), newCluster(t, true, "a")
}

func (c *cluster) start(name, dir string) {
	e, err := engine.New(engine.Options{Node: name, DataDir: dir, Capacity: poolBytes, Credentials: c.authority.Credentials(name), Cluster: c, Duties: c, Log: c.log})
	must(c.t, err)
	n := &node{Engine: e, dir: dir}
	n.address, n.stop = background(c.t, e.Run)
	c.edit(func(*engine.Assignment) {
		c.nodes[name] = n
		addresses := map[string]string{}
		for name, n := range c.nodes {
			addresses[name] = n.address
		}
		for _, n := range c.nodes {
			n.SetAddresses(addresses)
		}
	})
}

func (c *cluster) node(name rep.Node) *node {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.nodes[string(name)]
}

func (c *cluster) membership() rep.Membership {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.assignment.Config.Membership
}

// restart ends the primary's reign, and starts its agent again.
func (c *cluster) restart() {
	name := c.membership().Primary
	n := c.node(name)
	n.stop()
	c.start(string(name), n.dir)
}

func (c *cluster) edit(change func(*engine.Assignment)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change(&c.assignment)
	for _, n := range c.nodes {
		n.Assign(c.assignment)
	}
}

func (c *cluster) Swap(_ context.Context, _ engine.VolumeID, next rep.Membership) (stored rep.Membership, err error) {
	if c.apiDown.Load() {
		return stored, errors.New("the API server is down")
	}
	c.edit(func(a *engine.Assignment) {
		if a.Config.Membership.Revision+1 == next.Revision {
			a.Config.Membership = next
		}
		stored = a.Config.Membership
	})
	return stored, nil
}

func (c *cluster) Report(engine.VolumeID, engine.Report) {}

func (c *cluster) Lead(r *engine.Reign) {
	go c.service.Emigrate(r)
	c.service.Lead(r)
}

func (c *cluster) Fetch(r *engine.Reign, _ rep.Traits, first blocklog.Block, data []byte) error {
	return c.service.Borrow(r, first, data)
}

func (c *cluster) leader() *end {
	if n := c.node(c.membership().Primary); n != nil {
		if reign, err := n.Reign(volumeID); err == nil {
			return c.service.end(reign)
		}
	}
	return nil
}

func (c *cluster) end() (e *end) {
	await(c.t, "a primary", func() bool { e = c.leader(); return e != nil })
	return e
}

func (c *cluster) mirrorAt(config site.Config) {
	config.Namespaces = []string{"ns"}
	c.remote.Store(&config)
	c.edit(func(a *engine.Assignment) {
		a.Mirror = agentapi.MirrorSettings{Site: "far", Namespace: "ns", Name: "v"}
	})
}

func (c *cluster) mirrorTo(far *cluster) { c.mirrorAt(*c.configOf(far)) }

func (c *cluster) configOf(far *cluster) *site.Config {
	certificate, err := c.key.Certify(site.Certificate{}, time.Now())
	must(c.t, err)
	return &site.Config{Namespaces: []string{"ns"}, Address: far.gateway, Identity: far.key.Identity(), Certificate: certificate}
}

func join(source, far *cluster) {
	far.mirrorTo(source)
	source.mirrorTo(far)
}

func (c *cluster) order(order string, yielded uint64) {
	c.t.Helper()
	must(c.t, c.end().obey(agentapi.MirrorOrder{Order: order, Yielded: yielded}))
}

func (c *cluster) awaitState(what string, done func(agentapi.MirrorState) bool) (state agentapi.MirrorState) {
	c.t.Helper()
	await(c.t, what, func() bool {
		var err error
		state, err = c.end().state()
		return err == nil && done(state)
	})
	return state
}

func (c *cluster) awaitLevel() {
	c.t.Helper()
	await(c.t, "the far copy to be level", func() bool {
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
	c.t.Helper()
	c.awaitState("a divergence", func(s agentapi.MirrorState) bool { return s.Reason == agentapi.Diverged })
}

// yield does as the controller does, without the checkpoint.
func (c *cluster) yield() {
	c.t.Helper()
	c.order(agentapi.Yield, 0)
	c.order(agentapi.Discard, c.awaitState("a yield", func(s agentapi.MirrorState) bool { return s.Yielded != 0 }).Yielded)
}

// allow lets that many more bytes in.
func (c *cluster) allow(bytes int64) { c.allowed.Store(c.received.Load() + bytes) }

func (c *cluster) stalled() bool { return c.received.Load() >= c.allowed.Load() }

func (c *cluster) cutSessions() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, conn := range c.conns {
		conn.Close()
	}
	c.conns = nil
}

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

func (c *cluster) do(requests ...*blockio.Request) error {
	c.end()
	d, err := c.node(c.membership().Primary).Open(c.t.Context(), "ns/v")
	must(c.t, err)
	defer d.Close()
	done := make(chan error, 1)
	for _, r := range requests {
		r.Done = func(_ *blockio.Request, err error) { done <- err }
		d.Submit(r)
		if err := <-done; err != nil {
			return err
		}
	}
	return nil
}

func writing(offset int64, data []byte) *blockio.Request {
	r := &blockio.Request{Op: blockio.Write, Offset: offset, Length: int64(len(data)), Data: buffer.Get(len(data))}
	copy(r.Data.B, data)
	return r
}

func flushing() *blockio.Request { return &blockio.Request{Op: blockio.Flush} }

func (c *cluster) write(offset int64, data []byte) {
	c.t.Helper()
	must(c.t, c.do(writing(offset, data), flushing()))
}

// contents returns the volume as a client reads it, or nil if it cannot.
func (c *cluster) contents() []byte {
	r := &blockio.Request{Op: blockio.Read, Length: volumeBytes}
	if c.do(r) != nil {
		return nil
	}
	defer r.Data.Release()
	return bytes.Clone(r.Data.B)
}

func requireEqual(t *testing.T, source, far *cluster) {
	t.Helper()
	source.awaitLevel()
	if want := source.contents(); want == nil || !bytes.Equal(far.contents(), want) {
		t.Fatal("the far copy differs from its source")
	}
}
