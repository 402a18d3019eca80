package link

import (
	"context"
	"maps"
	"math/rand/v2"
	"net"
	"slices"
	"time"

	"github.com/godwit-storage/godwit/internal/ctxtime"
)

const (
	dialTimeout    = time.Second
	firstRedial    = 20 * time.Millisecond
	slowestRedial  = 250 * time.Millisecond
	healthyLinkAge = slowestRedial
)

// target includes the address so that a change of it starts a new dialer at once.
type target struct{ peer, address string }

// SetAddresses replaces the map from node to host:port. Links that are up stay up.
func (m *Mesh) SetAddresses(addresses map[string]string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.addresses = maps.Clone(addresses)
	m.reconcileDialersLocked()
}

// SetWanted replaces the peers that we keep dialling. Links to others are still
// accepted and stay up, as the other end may want them.
func (m *Mesh) SetWanted(peers []string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.wanted = slices.Clone(peers)
	m.reconcileDialersLocked()
}

func (m *Mesh) reconcileDialersLocked() {
	if m.serving == nil {
		return
	}
	targets := map[target]bool{}
	for _, peer := range m.wanted {
		if address := m.addresses[peer]; address != "" && peer != "" && peer != m.options.Node {
			targets[target{peer, address}] = true
		}
	}
	for t, cancel := range m.dialers {
		if !targets[t] {
			cancel()
			delete(m.dialers, t)
		}
	}
	for t := range targets {
		if m.dialers[t] == nil {
			ctx, cancel := context.WithCancel(m.serving)
			m.dialers[t] = cancel
			m.tasks.Go(func() { m.keepLinked(ctx, t) })
		}
	}
}

func (m *Mesh) keepLinked(ctx context.Context, t target) {
	for delay := firstRedial; ; delay = min(2*delay, slowestRedial) {
		if m.linkTo(t.peer) == nil {
			if err := m.dial(ctx, t); ctx.Err() == nil {
				m.failures.report("cannot link", t.peer, err)
			}
		}
		if l := m.linkTo(t.peer); l != nil {
			select {
			case <-l.down:
			case <-ctx.Done():
				return
			}
			// A link that dies at birth is one more failure, or the pair would spin.
			if time.Since(l.born) > healthyLinkAge {
				delay = firstRedial
			}
		}
		if !ctxtime.Sleep(ctx, delay/2+rand.N(delay/2)) {
			return
		}
	}
}

func (m *Mesh) dial(ctx context.Context, t target) error {
	dialer := net.Dialer{Timeout: dialTimeout}
	conn, err := dialer.DialContext(ctx, "tcp", t.address)
	if err != nil {
		return err
	}
	return m.establish(ctx, conn, t.peer)
}
