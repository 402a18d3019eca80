package blockindex

import (
	"bytes"
	"context"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/diskimage"
	"github.com/godwit-storage/godwit/internal/pki"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/dedup"
	"github.com/godwit-storage/godwit/node-agent/internal/disk/memdisk"
	"github.com/godwit-storage/godwit/node-agent/internal/fingerprint"
	"github.com/godwit-storage/godwit/node-agent/internal/link/linktest"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const mib = 1 << 20

var hasty = pace{settle: time.Millisecond, patience: time.Second, rewriteRate: 1 << 40}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func noise(seed byte, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

func eventually(t *testing.T, what string, ok func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !ok(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("never: " + what)
		}
	}
}

// roomyPool counts what is charged to it.
type roomyPool struct {
	charged atomic.Int64
	full    atomic.Bool
}

func (p *roomyPool) Charge(bytes int64) { p.charged.Add(bytes) }

func (p *roomyPool) Usage() (capacity, used, free int64) {
	if p.full.Load() {
		return 100, 91, 9
	}
	return 100, 0, 100
}

// logged is a volume in a real log.
type logged struct {
	t    *testing.T
	log  *blocklog.Log
	size int64
	// read counts the bytes that the index has read.
	read atomic.Int64

	mu      sync.Mutex
	history rep.History
	seq     rep.Seq
	moved   chan struct{}
}

func newLogged(t *testing.T, size int64, content []byte) *logged {
	fs := memdisk.New(0)
	pool, err := blocklog.NewPool(fs, "/pool", blocklog.PoolOptions{Reserve: mib})
	must(t, err)
	store, err := (&replica.Home{FS: fs, Dir: "/pool", Pool: pool}).Create("v", 1)
	must(t, err)
	t.Cleanup(func() { must(t, store.Close()) })
	v := &logged{t: t, log: store.Log(), size: size, history: rep.History{{Epoch: 1, Primary: 1}}, moved: make(chan struct{})}
	v.write(0, content)
	return v
}

// write takes whole blocks, of which zeros are discards.
func (v *logged) write(offset int64, content []byte) {
	v.append(replica.AppendThin(nil, blocklog.Block(offset/blockSize), content)...)
}

func (v *logged) append(records ...blocklog.Record) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.seq++
	for i := range records {
		records[i].Stamp = v.seq
	}
	if len(records) > 0 {
		must(v.t, v.log.Append(&blocklog.Batch{Records: records}))
	}
	close(v.moved)
	v.moved = make(chan struct{})
}

func (v *logged) Head() (rep.Seq, <-chan struct{}) {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.seq, v.moved
}

func (v *logged) state() (state, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	s := stateOf(v.log.Head(), v.size, rep.Mark{Epoch: v.history[0].Epoch, Primary: 1, Seq: v.seq}, v.history)
	s.image = counted{s.image, &v.read}
	return s, nil
}

func (v *logged) image() diskimage.Image { return &head{view: v.log.Head(), size: v.size} }

type counted struct {
	diskimage.Image
	read *atomic.Int64
}

func (c counted) Read(ctx context.Context, offset int64, p []byte) error {
	c.read.Add(int64(len(p)))
	return c.Image.Read(ctx, offset, p)
}

// node is a service that the others of its site can call.
type node struct {
	*Service
	t       *testing.T
	pool    roomyPool
	indexed sync.Map
	stop    func()
}

func newSite(t *testing.T, names ...string) (nodes []*node) {
	authority := linktest.NewAuthority()
	addresses, log := map[string]string{}, slog.New(slog.DiscardHandler)
	for _, name := range names {
		id := authority.Credentials(name)
		peers := call.NewClient(func(_ context.Context, node string) (string, pki.Credentials, error) { return addresses[node], id, nil })
		t.Cleanup(peers.Close)

		n := &node{t: t}
		n.Service = New(Options{Node: name, Dir: t.TempDir(), Peers: peers, Log: log, Indexed: func(id string, at time.Time) { n.indexed.Store(id, at) }})
		n.pace = hasty
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		must(t, err)
		addresses[name] = listener.Addr().String()
		_, calls := call.Split(listener)
		mux := http.NewServeMux()
		n.Handle(mux)
		n.stop = background(t, func(ctx context.Context) { _ = call.Serve(ctx, calls, id, mux, log); listener.Close() })
		nodes = append(nodes, n)
	}
	return nodes
}

// background runs until the function that it returns is called, or the test ends.
func background(t *testing.T, run func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan struct{})
	go func() { defer close(done); run(ctx) }()
	stop = func() { cancel(); <-done }
	t.Cleanup(stop)
	return stop
}

func on(node, namespace, name string) Image {
	return Image{Key: namespace + "-" + name, Namespace: namespace, Name: name, Node: node, Keepers: []string{node}}
}

func (n *node) list(catalog Catalog) { n.adopt(n.t.Context(), &n.pool, catalog) }

func (n *node) leads(image Image, v *logged) (stop func()) {
	stop = background(n.t, func(ctx context.Context) { n.lead(ctx, image.Key, v) })
	n.await(image)
	return stop
}

// await returns once every write so far is indexed. There must be a reason to look again.
func (n *node) await(image Image, change ...func()) {
	n.t.Helper()
	var since time.Time
	for _, do := range change {
		do()
		since = time.Now()
	}
	eventually(n.t, "indexed", func() bool {
		at, ok := n.indexed.Load(image.Key)
		return ok && !at.(time.Time).Before(since)
	})
}

func printsOf(content []byte) (prints []fingerprint.Print) {
	for unit := range slices.Chunk(content, unitSize) {
		prints = append(prints, fingerprint.Of(unit))
	}
	return prints
}

// claims returns how many bytes of the content a library says that it has, and how many of those it does have.
func claims(t *testing.T, library dedup.Library, content []byte) (claimed, sound int) {
	unit := make([]byte, unitSize)
	for i, place := range library.Find(t.Context(), printsOf(content)) {
		if place.Image != 0 {
			clear(unit)
			library.Read(t.Context(), []dedup.Place{place}, unit)
			if claimed += unitSize; bytes.Equal(unit, content[i*unitSize:][:unitSize]) {
				sound += unitSize
			}
		}
	}
	return claimed, sound
}

func (n *node) requireHas(namespace string, content []byte, want int) {
	n.t.Helper()
	if claimed, sound := claims(n.t, n.Library("hq", namespace), content); claimed != want || sound != want {
		n.t.Fatalf("namespace %s is offered %d bytes, of which %d are right; want %d", namespace, claimed, sound, want)
	}
}

// migrate copies content through a library, checks the copy, and returns the bytes sent before compression.
func migrate(t *testing.T, library dedup.Library, content []byte) (sent int64) {
	size := int64(len(content))
	source, far := newLogged(t, size, content), newLogged(t, size, nil)
	a, b := net.Pipe()
	defer a.Close()
	ended := make(chan error, 1)
	go func() { ended <- dedup.Send(t.Context(), a, source.image(), 0, nil) }()
	must(t, dedup.Receive(t.Context(), b, dedup.Target{Size: size, Stored: far.log.Head(), Library: library, Store: func(b dedup.Batch) error {
		far.append(b.Records...)
		sent += b.Sent
		return nil
	}}))
	must(t, <-ended)
	copied := make([]byte, size)
	if must(t, far.image().Read(t.Context(), 0, copied)); !bytes.Equal(copied, content) {
		t.Fatal("the copy differs")
	}
	return sent
}
