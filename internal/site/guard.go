package site

import (
	"context"
	"net"
	"time"

	"github.com/godwit-storage/godwit/internal/call"
)

// DialFor is Dial on behalf of a namespace. It goes on asking current for the
// site, and cuts the connection once the site is gone, is another, or no longer
// allows the namespace. The far gateway does the same for its own RemoteSite.
func DialFor(ctx context.Context, namespace string, current func() (Config, error)) (net.Conn, error) {
	allowed := func() (Config, error) {
		config, err := current()
		if err != nil {
			return config, call.Refuse(ReasonNotPaired, "%v", err)
		}
		if !config.Allows(namespace) {
			return config, call.Refuse(ReasonNamespaceNotAllowed, "namespace %s may not use site %s; add it to spec.namespaces of the RemoteSite in this cluster", namespace, config.Name)
		}
		return config, nil
	}
	first, err := allowed()
	if err != nil {
		return nil, err
	}
	dialled, err := Dial(ctx, first)
	if err != nil {
		return nil, err
	}
	g := &guarded{Conn: dialled}
	g.ended, g.end = context.WithCancelCause(context.Background())
	go g.watch(func() error {
		now, err := allowed()
		if err == nil && (now.Identity != first.Identity || now.target() != first.target()) {
			return call.Refuse(ReasonNotPaired, "site %s has been replaced by another", first.Name)
		}
		return err
	})
	return g, nil
}

func (c Config) target() NBDTarget {
	if c.NBD == nil {
		return NBDTarget{}
	}
	return *c.NBD
}

// guarded is a connection that lasts while its user has access.
type guarded struct {
	net.Conn
	ended context.Context
	end   context.CancelCauseFunc
}

func (g *guarded) watch(check func() error) {
	ticker := time.NewTicker(accessRecheck)
	defer ticker.Stop()
	for {
		select {
		case <-g.ended.Done():
			return
		case <-ticker.C:
		}
		if err := check(); err != nil {
			g.end(err)
			if link, ok := g.Conn.(*conn); ok {
				link.abort(err)
			}
			g.Conn.Close()
			return
		}
	}
}

func (g *guarded) Read(p []byte) (int, error) {
	n, err := g.Conn.Read(p)
	return n, g.explain(err)
}

func (g *guarded) Write(p []byte) (int, error) {
	n, err := g.Conn.Write(p)
	return n, g.explain(err)
}

func (g *guarded) explain(err error) error {
	if err != nil && g.ended.Err() != nil {
		return context.Cause(g.ended)
	}
	return err
}

func (g *guarded) Close() error {
	g.end(net.ErrClosed)
	return g.Conn.Close()
}
