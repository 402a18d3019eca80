// Package farcopytest has what the tests of mirrors and migrations share: a site in one
// process, and the checks of a format.
package farcopytest

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/internal/site"
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/link/linktest"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	VolumeID engine.VolumeID = "11111111-1111-4111-8111-111111111111"
	// VolumeBytes is not a whole number of blocks.
	VolumeBytes = 16<<20 + 512
	PoolBytes   = 128 << 20
)

func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func Await(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// Background runs work until the test ends or stop is called.
func Background(t *testing.T, work func(context.Context, net.Listener) error) (address string, stop func()) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	Must(t, err)
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- work(ctx, l) }()
	stop = sync.OnceFunc(func() {
		cancel()
		Must(t, <-done)
	})
	t.Cleanup(stop)
	return l.Addr().String(), stop
}

// Cluster is real engines and a real gateway on loopback, around one volume's status kept in memory.
type Cluster struct {
	T   *testing.T
	Log *slog.Logger
	// Remote is how the other site is reached.
	Remote  atomic.Pointer[site.Config]
	APIDown atomic.Bool

	duties     engine.Duties
	authority  *linktest.Authority
	key        site.Key
	gateway    string
	mu         sync.Mutex
	nodes      map[string]*Node
	assignment engine.Assignment
	conns      []net.Conn
}

type Node struct {
	*engine.Engine
	dir, address string
	Stop         func()
}

// Corrupt flips a bit of the data in each of the node's files that holds it.
func (n *Node) Corrupt(t testing.TB, data []byte) {
	t.Helper()
	found := false
	Must(t, filepath.WalkDir(n.dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return nil // the log removes files as it goes
		}
		content, _ := os.ReadFile(path)
		at := bytes.Index(content, data)
		if at < 0 {
			return nil
		}
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		found = true
		_, err = file.WriteAt([]byte{data[0] ^ 1}, int64(at))
		return errors.Join(err, file.Close())
	}))
	if !found {
		t.Fatal("no file holds the data")
	}
}

// New returns a cluster that has yet to be started.
func New(t *testing.T) *Cluster {
	return &Cluster{T: t, Log: slog.New(slog.DiscardHandler), authority: linktest.NewAuthority(), key: site.NewKey(), nodes: map[string]*Node{}}
}

// Start returns once each node has a copy of the volume in sync. The duties may be nil.
func (c *Cluster) Start(config rep.Config, duties engine.Duties, gateway http.Handler, nodes ...string) {
	t := c.T
	c.duties = duties
	config.Size, config.Copies, config.MinCopies = VolumeBytes, len(nodes), 1
	c.assignment = engine.Assignment{ID: VolumeID, Export: "ns/v", Config: config}
	for _, name := range nodes {
		c.assignment.Config.Placements = append(c.assignment.Config.Placements, rep.Placement{Node: rep.Node(name)})
	}
	for _, name := range nodes {
		c.start(name, t.TempDir())
	}
	c.gateway, _ = Background(t, site.Gateway{
		Key: func() site.Key { return c.key }, Handler: gateway, Log: c.Log,
		Admit: func(context.Context, site.Identity, *site.Acceptance) error { return nil },
	}.Serve)
	Await(t, "every copy", func() bool { return len(c.Membership().InSync) == len(nodes) })
}

func (c *Cluster) start(name, dir string) {
	e, err := engine.New(engine.Options{Node: name, DataDir: dir, Capacity: PoolBytes, Credentials: c.authority.Credentials(name), Cluster: c, Duties: c.duties, Log: c.Log})
	Must(c.T, err)
	n := &Node{Engine: e, dir: dir}
	n.address, n.Stop = Background(c.T, e.Run)
	c.Edit(func(*engine.Assignment) {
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

func (c *Cluster) Node(name rep.Node) *Node {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.nodes[string(name)]
}

func (c *Cluster) Membership() rep.Membership {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.assignment.Config.Membership
}

// Restart ends the primary's reign, and starts its agent again.
func (c *Cluster) Restart() {
	name := c.Membership().Primary
	n := c.Node(name)
	n.Stop()
	c.start(string(name), n.dir)
}

func (c *Cluster) Edit(change func(*engine.Assignment)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change(&c.assignment)
	for _, n := range c.nodes {
		n.Assign(c.assignment)
	}
}

func (c *Cluster) Swap(_ context.Context, _ engine.VolumeID, next rep.Membership) (stored rep.Membership, err error) {
	if c.APIDown.Load() {
		return stored, errors.New("the API server is down")
	}
	c.Edit(func(a *engine.Assignment) {
		if a.Config.Membership.Revision+1 == next.Revision {
			a.Config.Membership = next
		}
		stored = a.Config.Membership
	})
	return stored, nil
}

func (c *Cluster) Report(engine.VolumeID, engine.Report) {}

// Site decodes Remote, whatever the name.
func (c *Cluster) Site(_ string, config any) error {
	*config.(*site.Config) = *c.Remote.Load()
	return nil
}

// Leader returns the primary's reign, or nil.
func (c *Cluster) Leader() *engine.Reign {
	if n := c.Node(c.Membership().Primary); n != nil {
		if reign, err := n.Reign(VolumeID); err == nil {
			return reign
		}
	}
	return nil
}

// Reign waits for one.
func (c *Cluster) Reign() (reign *engine.Reign) {
	Await(c.T, "a primary", func() bool { reign = c.Leader(); return reign != nil })
	return reign
}

func (c *Cluster) ConfigOf(far *Cluster) *site.Config {
	certificate, err := c.key.Certify(site.Certificate{}, time.Now())
	Must(c.T, err)
	return &site.Config{Namespaces: []string{"ns"}, Address: far.gateway, Identity: far.key.Identity(), Certificate: certificate}
}

// Track has CutSessions close a connection.
func (c *Cluster) Track(conn net.Conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.conns = append(c.conns, conn)
}

func (c *Cluster) CutSessions() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, conn := range c.conns {
		conn.Close()
	}
	c.conns = nil
}

func (c *Cluster) Do(requests ...*blockio.Request) error {
	c.Reign()
	d, err := c.Node(c.Membership().Primary).Open(c.T.Context(), "ns/v")
	Must(c.T, err)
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

func Writing(offset int64, data []byte) *blockio.Request {
	r := &blockio.Request{Op: blockio.Write, Offset: offset, Length: int64(len(data)), Data: buffer.Get(len(data))}
	copy(r.Data.B, data)
	return r
}

func Flushing() *blockio.Request { return &blockio.Request{Op: blockio.Flush} }

func (c *Cluster) Write(offset int64, data []byte) {
	c.T.Helper()
	Must(c.T, c.Do(Writing(offset, data), Flushing()))
}

// Contents returns the volume as a client reads it, or nil if it cannot.
func (c *Cluster) Contents() []byte {
	r := &blockio.Request{Op: blockio.Read, Length: VolumeBytes}
	if c.Do(r) != nil {
		return nil
	}
	defer r.Data.Release()
	return bytes.Clone(r.Data.B)
}

// Noise does not compress.
func Noise(seed uint64, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(data)
	return data
}
