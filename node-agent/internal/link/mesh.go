package link

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"sync"
	"time"

	"github.com/godwit-storage/godwit/internal/pki"
)

const (
	defaultHeartbeat = 200 * time.Millisecond
	defaultSilence   = 1500 * time.Millisecond

	// maxHandshakes bounds the accepted connections that are not yet links. More wait in the kernel.
	maxHandshakes = 256
	acceptPause   = 50 * time.Millisecond
)

// Options configures a Mesh.
type Options struct {
	// Node is our name, as in our certificate.
	Node        string
	Credentials pki.Credentials
	Handler     Handler
	Protocol    Protocol
	// Log defaults to slog.Default.
	Log *slog.Logger
	// Heartbeat is the time between pings. The default is 200 ms.
	Heartbeat time.Duration
	// Silence is how long a link may receive nothing. It must be several of the
	// peer's heartbeats. The default is 1500 ms.
	Silence time.Duration
}

// Mesh is one node's links: at most one to each peer.
type Mesh struct {
	options     Options
	incarnation uint64
	failures    failureLog
	// tasks counts dialers, handshakes and links. It grows only while Serve runs or a task does.
	tasks sync.WaitGroup

	mu        sync.Mutex
	serving   context.Context  // nil outside Serve
	links     map[string]*Link // the newest to each peer, until it is down
	addresses map[string]string
	wanted    []string
	dialers   map[target]context.CancelFunc
}

// NewMesh returns a mesh that neither dials nor accepts until Serve.
func NewMesh(options Options) *Mesh {
	options.Log = cmp.Or(options.Log, slog.Default())
	options.Protocol.Oldest, options.Protocol.Newest = max(options.Protocol.Oldest, 1), max(options.Protocol.Newest, 1)
	options.Heartbeat = cmp.Or(options.Heartbeat, defaultHeartbeat)
	options.Silence = cmp.Or(options.Silence, defaultSilence)
	return &Mesh{
		options:     options,
		incarnation: rand.Uint64(),
		failures:    failureLog{log: options.Log},
		links:       map[string]*Link{},
		dialers:     map[target]context.CancelFunc{},
	}
}

// Serve accepts on a plain TCP listener and dials the wanted peers, until ctx
// ends, when it returns nil, or l is closed. By then it has closed l, and every
// link is Down. Call it once.
func (m *Mesh) Serve(ctx context.Context, l net.Listener) error {
	defer l.Close()
	ctx, cancel := context.WithCancel(ctx)
	context.AfterFunc(ctx, func() { l.Close() })

	m.mu.Lock()
	m.serving = ctx
	m.reconcileDialersLocked()
	m.mu.Unlock()

	err := m.accept(ctx, l)
	cancel()

	m.mu.Lock()
	m.serving = nil
	for _, link := range m.links {
		link.Close()
	}
	m.mu.Unlock()
	m.tasks.Wait()
	return err
}

func (m *Mesh) accept(ctx context.Context, l net.Listener) error {
	slots := make(chan struct{}, maxHandshakes)
	for {
		slots <- struct{}{}
		conn, err := l.Accept()
		switch {
		case err == nil:
			m.tasks.Go(func() {
				defer func() { <-slots }()
				if err := m.establish(ctx, conn, ""); ctx.Err() == nil {
					host, _, _ := net.SplitHostPort(conn.RemoteAddr().String())
					m.failures.report("refused a link", host, err)
				}
			})
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return fmt.Errorf("accept links: %w", err)
		default:
			// Running out of descriptors must not end the links that we have.
			<-slots
			m.failures.report("cannot accept links", l.Addr().String(), err)
			time.Sleep(acceptPause)
		}
	}
}

// install makes l the link to its peer, if there is none or replaces allows, and
// closes the previous one. On success the caller must call run.
func (m *Mesh) install(l *Link, replaces func(current *Link) bool) (previous *Link, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.serving == nil {
		return nil, errClosed
	}
	if previous = m.links[l.peer]; previous != nil {
		if !replaces(previous) {
			return nil, errDuplicate
		}
		previous.fail(errReplaced)
	}
	m.links[l.peer] = l
	m.tasks.Add(1)
	return previous, nil
}

// run is the life of an installed link. Each waits for the one before it, even
// if it is itself already replaced, so the handler's calls for a peer form one sequence.
func (m *Mesh) run(l, previous *Link) {
	defer m.tasks.Done()
	if previous != nil {
		<-previous.down
	}
	if !l.closed() {
		m.options.Log.Info("link is up", "peer", l.peer, "version", l.Version())
		m.options.Handler.Up(l)
		cause := l.carry(m.options.Handler, m.options.Heartbeat)
		m.options.Handler.Down(l)
		m.options.Log.Info("link is down", "peer", l.peer, "cause", cause)
	}

	m.mu.Lock()
	if m.links[l.peer] == l {
		delete(m.links, l.peer)
	}
	m.mu.Unlock()
	close(l.down)
}

func (m *Mesh) linkTo(peer string) *Link {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.links[peer]
}
