package link

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
	"github.com/godwit-storage/godwit/node-agent/internal/link/linktest"
)

// patience only turns a hang into a failure.
const patience = time.Minute

var authority = linktest.NewAuthority()

// recorder is a Handler that checks the order of its calls.
type recorder struct {
	t        testing.TB
	ups      chan *Link
	downs    chan *Link
	frames   chan []byte
	override func(*Link, *buffer.Buffer) error

	mu      sync.Mutex
	current map[string]*Link
}

func newRecorder(t testing.TB) *recorder {
	return &recorder{
		t:       t,
		ups:     make(chan *Link, 1000),
		downs:   make(chan *Link, 1000),
		frames:  make(chan []byte, 10000),
		current: map[string]*Link{},
	}
}

func (r *recorder) swap(peer string, old, next *Link) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.current[peer] != old {
		r.t.Errorf("calls for %s are out of order", peer)
	}
	r.current[peer] = next
}

func (r *recorder) Up(l *Link) {
	r.swap(l.Peer(), nil, l)
	r.ups <- l
}

func (r *recorder) Receive(l *Link, b *buffer.Buffer) error {
	r.swap(l.Peer(), l, l)
	defer r.swap(l.Peer(), l, l)
	defer b.Release()
	if r.override != nil {
		return r.override(l, b)
	}
	r.frames <- bytes.Clone(b.B)
	return nil
}

func (r *recorder) Down(l *Link) {
	if !l.closed() {
		r.t.Error("Down of an open link")
	}
	r.swap(l.Peer(), l, nil)
	r.downs <- l
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) count(s string) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return strings.Count(b.text.String(), s)
}

type node struct {
	*Mesh
	*recorder
	logs    *logBuffer
	address string
	stop    func()
}

func listen(t testing.TB) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { l.Close() })
	return l
}

func startNode(t testing.TB, name string, adjust ...func(*Options)) *node {
	l := listen(t)
	n := &node{recorder: newRecorder(t), logs: new(logBuffer), address: l.Addr().String()}
	options := Options{
		Node:        name,
		Credentials: authority.Credentials(name),
		Handler:     n.recorder,
		Log:         slog.New(slog.NewTextHandler(n.logs, nil)),
		Heartbeat:   5 * time.Millisecond,
		Silence:     patience,
	}
	for _, f := range adjust {
		f(&options)
	}
	n.Mesh = NewMesh(options)
	ctx, cancel := context.WithCancel(context.Background())
	result := make(chan error)
	go func() { result <- n.Serve(ctx, l) }()
	n.stop = sync.OnceFunc(func() {
		cancel()
		must(t, next(t, result))
		for peer := range n.current {
			n.swap(peer, nil, nil)
		}
	})
	t.Cleanup(n.stop)
	return n
}

func (n *node) want(other *node) {
	n.SetAddresses(map[string]string{other.options.Node: other.address})
	n.SetWanted([]string{other.options.Node})
}

// onFrame makes a node's handler call f for each frame.
func onFrame(f func(*Link, *buffer.Buffer) error) func(*Options) {
	return func(o *Options) { o.Handler.(*recorder).override = f }
}

// slowConn is a link of narrow bandwidth for reading.
type slowConn struct{ net.Conn }

func (c slowConn) Read(p []byte) (int, error) {
	time.Sleep(10 * time.Millisecond)
	return c.Conn.Read(p[:min(len(p), 16<<10)])
}

// end is a link without TLS or a mesh, with the default timing, for tests on a fake clock.
type end struct {
	*Link
	*recorder
	result chan error
}

func newEnd(t testing.TB, conn net.Conn) *end {
	socket := newSocket(conn)
	e := &end{Link: newLink("peer", 0, socket, socket, defaultSilence), recorder: newRecorder(t), result: make(chan error, 1)}
	e.Up(e.Link)
	t.Cleanup(e.Close)
	return e
}

func (e *end) start() *end {
	go func() { e.result <- e.carry(e.recorder, defaultHeartbeat) }()
	return e
}

func (e *end) expectCause(want error) {
	e.t.Helper()
	if err := <-e.result; !errors.Is(err, want) {
		e.t.Fatalf("closed with %v, want %v", err, want)
	}
}

func payload(b []byte) func([]byte) []byte {
	return func(dst []byte) []byte { return append(dst, b...) }
}

func frame(kind frameKind, b []byte) []byte {
	encoded, _ := appendFrame(nil, kind, payload(b))
	return encoded
}

func readFrame(t testing.TB, in io.Reader, kind frameKind, size int) []byte {
	t.Helper()
	b := make([]byte, frameHeaderSize+size)
	_, err := io.ReadFull(in, b)
	must(t, err)
	equal(t, frameKind(b[0]), kind)
	return b[frameHeaderSize:]
}

func write(t testing.TB, out io.Writer, b []byte) {
	t.Helper()
	_, err := out.Write(b)
	must(t, err)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t testing.TB, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func next[T any](t testing.TB, c <-chan T) T {
	t.Helper()
	select {
	case value := <-c:
		return value
	case <-time.After(patience):
		t.Fatal("nothing came")
		panic("unreachable")
	}
}

func await(t testing.TB, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !condition(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the condition never held")
		}
	}
}
