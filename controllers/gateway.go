package controllers

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync"

	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/site"
)

const spliceBytes = 128 << 10

// gateway is the port at which other sites reach this cluster. It belongs to the
// process rather than to a term, so a standby serves too, and open streams outlast
// an outage of the API server.
type gateway struct {
	Options
	live   client.Client
	agents *call.Client
	mux    *http.ServeMux
	access *siteAccess
}

func serveGateway(ctx context.Context, restConfig *rest.Config, o Options) error {
	if o.GatewayAddress == "" {
		return nil
	}
	live, err := kubeapi.NewClient(restConfig)
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", o.GatewayAddress)
	if err != nil {
		return fmt.Errorf("serve other sites: %w", err)
	}
	g := newGateway(live, o)
	g.addServices()
	return g.serve(ctx, listener)
}

func newGateway(live client.WithWatch, o Options) *gateway {
	return &gateway{Options: o, live: live, agents: kubeapi.AgentClient(live, o.Namespace), mux: http.NewServeMux(), access: newSiteAccess(live, o)}
}

func (g *gateway) serve(ctx context.Context, listener net.Listener) error {
	defer listener.Close()
	defer g.agents.Close()
	var following sync.WaitGroup
	defer following.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	following.Go(func() { g.access.follow(ctx) })
	select {
	case <-ctx.Done():
		return nil
	case <-g.access.loaded:
		// Any earlier, it would tell paired sites that they are not.
		return site.Gateway{Key: g.access.ownKey, Admit: g.admit, Handler: g.mux, Log: g.Log}.Serve(ctx, listener)
	}
}

// handleSite adds a service. accept runs once the caller is known to be paired and
// the request's namespace to be allowed, and returns the connection to splice to
// the caller's. Its context ends, and both are closed, when either end closes or
// access ends. namespace is nil only for a service that touches no tenant.
func handleSite[In any](g *gateway, stream call.Stream[In], namespace func(In) string,
	accept func(ctx context.Context, caller *v1alpha1.RemoteSite, in In) (net.Conn, error),
) {
	stream.Handle(g.mux, func(request context.Context, in In) (func(net.Conn), error) {
		var namespaces []string
		if namespace != nil {
			namespaces = []string{namespace(in)}
		}
		ctx, leave := context.WithCancel(request)
		caller, err := g.access.enter(ctx, site.Caller(ctx), namespaces, leave)
		if err != nil {
			leave()
			return nil, err
		}
		inside, err := accept(ctx, caller, in)
		if err != nil {
			leave()
			return nil, err
		}
		return func(outside net.Conn) {
			defer leave()
			defer context.AfterFunc(ctx, func() {
				site.Cut(ctx)
				inside.Close()
			})()
			splice(outside, inside)
		}, nil
	})
}

// answerSite adds a service whose stream carries nothing: that it opens is the answer.
func answerSite[In any](g *gateway, stream call.Stream[In], namespace func(In) string, answer func(context.Context, *v1alpha1.RemoteSite, In) error) {
	handleSite(g, stream, namespace, func(ctx context.Context, caller *v1alpha1.RemoteSite, in In) (net.Conn, error) {
		if err := answer(ctx, caller, in); err != nil {
			return nil, err
		}
		near, far := net.Pipe()
		return near, far.Close()
	})
}

// splice copies both ways until one connection has nothing more to give, and closes both.
func splice(a, b net.Conn) {
	pour := func(to, from net.Conn) {
		// The wrappers hide ReadFrom and WriteTo, which would choose a smaller buffer.
		_, _ = io.CopyBuffer(struct{ io.Writer }{to}, struct{ io.Reader }{from}, make([]byte, spliceBytes)) // the ends find out
		// If it was the write that failed, what that end said last is still on its way back.
		_, _ = io.Copy(io.Discard, from)
		a.Close()
		b.Close()
	}
	var other sync.WaitGroup
	other.Go(func() { pour(a, b) })
	pour(b, a)
	other.Wait()
}
