package scrub

import (
	"bytes"
	"context"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/pki"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	ft "github.com/godwit-storage/godwit/node-agent/internal/farcopy/farcopytest"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	"github.com/godwit-storage/godwit/node-agent/internal/link/linktest"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const filledBlocks = 512

// fixture is a volume on real engines, with a Service beside each.
type fixture struct {
	*ft.Cluster
	t         *testing.T
	authority *linktest.Authority
	contents  []byte
	services  map[rep.Node]*Service

	addresses, reports sync.Map
}

func newFixture(t *testing.T, nodes ...string) *fixture {
	t.Parallel()
	f := &fixture{Cluster: ft.New(t), t: t, authority: linktest.NewAuthority(), contents: ft.Noise(1, filledBlocks*blockSize), services: map[rep.Node]*Service{}}
	f.Start(rep.Config{}, nil, http.NewServeMux(), nodes...)
	f.Write(0, f.contents)
	for _, node := range nodes {
		f.serve(rep.Node(node), Options{})
	}
	return f
}

// serve gives a node a new Service, which answers calls.
func (f *fixture) serve(node rep.Node, o Options) *Service {
	credentials := f.authority.Credentials(string(node))
	o.Node, o.Log = string(node), slog.New(slog.DiscardHandler)
	o.Peers = call.NewClient(func(_ context.Context, peer string) (string, pki.Credentials, error) {
		stored, _ := f.addresses.Load(peer)
		address, _ := stored.(string)
		return address, credentials, nil
	})
	f.t.Cleanup(o.Peers.Close)
	o.Report = func(_ context.Context, _ engine.VolumeID, r Report) error {
		f.reports.Store(node, r)
		return nil
	}
	s, mux := New(o), http.NewServeMux()
	s.Handle(mux, f.Node(node).Engine)
	address, _ := ft.Background(f.t, func(ctx context.Context, l net.Listener) error {
		links, calls := call.Split(l)
		defer links.Close()
		return call.Serve(ctx, calls, credentials, mux, o.Log)
	})
	f.addresses.Store(o.Node, address)
	f.services[node] = s
	return s
}

// run also starts the background scrub.
func (f *fixture) run(node rep.Node) *Service {
	s := f.serve(node, Options{Interval: 20 * time.Millisecond})
	var running sync.WaitGroup
	f.t.Cleanup(running.Wait)
	running.Go(func() { s.Run(f.t.Context(), f.Node(node).Engine) })
	return s
}

func (f *fixture) report(node rep.Node) Report {
	stored, _ := f.reports.Load(node)
	r, _ := stored.(Report)
	return r
}

func (f *fixture) subject(node rep.Node) (c *subject) {
	ft.Await(f.t, "a copy in service", func() bool {
		var err error
		c, err = f.services[node].find(ft.VolumeID)
		return err == nil
	})
	return c
}

func (f *fixture) files(node rep.Node, pattern string) (paths []string) {
	ft.Must(f.t, f.Node(node).Visit(ft.VolumeID, func(h *host.Host) (err error) {
		paths, err = filepath.Glob(filepath.Join(h.Home.Dir, h.Name, pattern))
		return err
	}))
	return paths
}

func (f *fixture) block(b int) []byte { return f.contents[b*blockSize:][:blockSize] }

// rot flips a byte of the first needle in the files that match.
func (f *fixture) rot(node rep.Node, pattern string, needle []byte) {
	f.t.Helper()
	for _, path := range f.files(node, pattern) {
		content, err := os.ReadFile(path)
		ft.Must(f.t, err)
		if at := bytes.Index(content, needle); at >= 0 {
			file, err := os.OpenFile(path, os.O_WRONLY, 0)
			ft.Must(f.t, err)
			defer file.Close()
			_, err = file.WriteAt([]byte{^content[at]}, int64(at))
			ft.Must(f.t, err)
			return
		}
	}
	f.t.Fatalf("no file %s on %s holds the bytes", pattern, node)
}

func (f *fixture) wantWhole(node rep.Node) {
	f.t.Helper()
	got := make([]byte, len(f.contents))
	if _, err := f.subject(node).store.Log().Head().Read(0, got); err != nil || !bytes.Equal(got, f.contents) {
		f.t.Fatalf("the copy on %s is not whole: %v", node, err)
	}
}
