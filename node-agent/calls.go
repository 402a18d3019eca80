package nodeagent

import (
	"context"
	"net"
	"net/http"
	"path/filepath"

	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/pki"
	"github.com/godwit-storage/godwit/node-agent/internal/disk"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/lockstep"
	"github.com/godwit-storage/godwit/node-agent/internal/shards"
)

// serveCalls answers the controller and the other agents until ctx ends.
func serveCalls(ctx context.Context, o Options, l net.Listener, identity *pki.Identity, d *duties, e *engine.Engine, pairs *lockstep.Service) error {
	mux := http.NewServeMux()
	d.handle(mux, e)
	shards.New(disk.OS, filepath.Join(o.DataDir, "checkpoints"), e.Pool()).Handle(mux)
	handleLoads(mux, e)
	pairs.Handle(mux)
	return call.Serve(ctx, l, identity, mux, o.Log)
}
