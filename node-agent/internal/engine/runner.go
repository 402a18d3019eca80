package engine

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	"github.com/godwit-storage/godwit/node-agent/internal/link"
	"github.com/godwit-storage/godwit/node-agent/internal/replication"
	"github.com/godwit-storage/godwit/node-agent/internal/wire"
)

const (
	// swapPatience is how long a swap waits for its turn at the API server.
	swapPatience = 3 * time.Second
	// panicPause keeps a volume that panics again and again from taking a core.
	panicPause = 100 * time.Millisecond
)

// runner is the goroutine that owns one volume's Host, and that Host's Env.
type runner struct {
	engine  *Engine
	id      uuid.UUID
	mailbox mailbox
	size    atomic.Int64
	reign   atomic.Pointer[Reign]

	published published

	host *host.Host
	// links are as of the last event handled, so a message that answers an old
	// link never goes out on its successor.
	links         []peer
	peers, latest []replication.Node
	// lines lead to the primaries at other sites.
	lines map[replication.Node]*Line
	// stopAt is when a stopping runner gives up on its clients, and zero once it has.
	stopAt replication.Time

	labelling labelling
}

type peer struct {
	node    replication.Node
	link    *link.Link
	renewed time.Time
}

func newRunner(e *Engine, id uuid.UUID, export string) *runner {
	r := &runner{engine: e, id: id, stopAt: replication.Never}
	r.mailbox.ready = make(chan struct{}, 1)
	r.host = host.New(r, host.Options{
		Node: replication.Node(e.options.Node), Name: id.String(), Home: e.data.home, LedgerDir: e.data.ledgers,
		Limits: replication.DefaultLimits(), Log: e.options.Log.With("volume", export, "id", id),
	})
	return r
}

func (r *runner) do(call func()) { r.mailbox.post(event{call: call}) }

// configure is called with the engine's lock held.
func (r *runner) configure(config replication.Config) {
	r.size.Store(max(r.size.Load(), config.Size))
	export := r.engine.volumes[r.id].Export
	r.do(func() {
		r.host.Configure(config)
		r.labelling.export = export
		r.relabel()
	})
	if reign := r.reign.Load(); reign != nil {
		reign.reassign()
	}
}

func (r *runner) stop() { r.stopAt = r.Now() + drainTime }

func (r *runner) linkUp(l *link.Link) {
	node := replication.Node(l.Peer())
	r.links = append(r.links, peer{node: node, link: l})
	r.host.LinkUp(node)
}

func (r *runner) linkDown(l *link.Link) {
	r.links = slices.DeleteFunc(r.links, func(p peer) bool { return p.link == l })
	r.host.LinkDown(replication.Node(l.Peer()))
}

func (r *runner) loop() {
	timer, armed := time.NewTimer(replication.Never), replication.Never
	defer timer.Stop()
	var events []event
	for {
		select {
		case <-r.mailbox.ready:
		case <-timer.C:
			armed = replication.Never
		}
		// Heartbeats are read before the mailbox and counted after it, so a
		// follower's Bye is always seen before any heartbeat that followed it.
		for i := range r.links {
			r.links[i].renewed = r.links[i].link.Renewed()
		}
		events = r.mailbox.take(events)
		for i := range events {
			r.handle(&events[i])
		}
		// Waking too early costs one idle turn, so the timer is only ever brought forward.
		if wake := r.settle(); wake < armed {
			timer.Reset(wake - r.Now())
			armed = wake
		}
		r.tellPeers()
		r.watchReign()
		r.publish()
		if r.host.Closed() && (r.stopAt == 0 || !r.host.Attached()) && r.engine.retire(r) {
			return
		}
	}
}

// contain keeps a bug in one volume from ending the agent.
func (r *runner) contain() {
	if cause := recover(); cause != nil {
		r.host.Recover(host.Panic(cause))
		time.Sleep(panicPause)
		r.do(func() {})
	}
}

func (r *runner) handle(e *event) {
	defer r.contain()
	switch {
	case e.message != nil:
		r.host.Receive(e.from, e.message)
		e.frame.Release()
	case e.request != nil:
		r.host.Submit(e.client, e.request)
	default:
		e.call()
	}
}

func (r *runner) settle() (wake replication.Time) {
	defer r.contain()
	for _, p := range r.links {
		if !p.renewed.IsZero() {
			r.host.Renewed(p.node, p.renewed.Sub(r.engine.started))
		}
	}
	wake = r.host.Settle()
	if r.stopAt == replication.Never {
		return wake
	}
	if r.host.Attached() && r.Now() < r.stopAt {
		return min(wake, r.stopAt)
	}
	r.stopAt = 0
	r.host.Detach(blockio.ErrShutdown)
	r.host.Stop()
	return r.host.Settle()
}

func (r *runner) tellPeers() {
	if r.latest = r.host.AppendPeers(r.latest[:0]); !slices.Equal(r.latest, r.peers) {
		r.engine.want(r.peers, r.latest)
		r.peers, r.latest = r.latest, r.peers
	}
}

// Now implements host.Env.
func (r *runner) Now() replication.Time { return time.Since(r.engine.started) }

// Random implements host.Env.
func (r *runner) Random() uint64 {
	var b [8]byte
	_, _ = rand.Read(b[:]) // it never fails
	return max(binary.LittleEndian.Uint64(b[:]), 1)
}

// Send implements host.Env.
func (r *runner) Send(to replication.Node, m replication.Message) {
	if l := r.lines[to]; l != nil && l.reign == r.reign.Load() {
		l.send(m)
	}
	for _, p := range r.links {
		if p.node == to {
			p.link.Send(func(dst []byte) []byte { return wire.Version(p.link.Version()).Encode(dst, r.id, m) })
		}
	}
}

// Go implements host.Env.
func (r *runner) Go(class host.Class, work func() func()) {
	task := func() { r.do(work()) }
	if class == host.Prompt {
		go task()
	} else {
		r.engine.workers[class].add(task)
	}
}

// Throttle implements host.Env.
func (r *runner) Throttle(bytes int, then func()) {
	delay := r.engine.throttle.ReserveN(time.Now(), min(bytes, partBytes)).Delay()
	time.AfterFunc(delay, func() { r.do(then) })
}

// Swap implements host.Env.
func (r *runner) Swap(next replication.Membership, then func(replication.Membership, error)) {
	go func() {
		ctx, cancel := context.WithTimeout(context.Background(), swapPatience)
		defer cancel()
		stored, err := r.engine.options.Cluster.Swap(ctx, VolumeID(r.id.String()), next)
		r.do(func() { then(stored, err) })
	}()
}

// Report implements host.Env. A fault's first line is its cause; the log has the rest.
func (r *runner) Report(report host.Report) {
	r.relabel()
	report.Fault, _, _ = strings.Cut(report.Fault, "\n")
	r.engine.options.Cluster.Report(VolumeID(r.id.String()), Report(report))
}
