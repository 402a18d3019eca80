// Package nodeagent runs a node's agent: it stores the copies placed on the node
// and serves every volume of the cluster on an NBD socket.
package nodeagent

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"time"

	"github.com/godwit-storage/godwit/internal/pki"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/kube"
	"github.com/godwit-storage/godwit/node-agent/internal/nbd"
)

// clientGrace is how long a stopping agent lets the requests in flight finish.
// Those that wait for an unavailable volume end only when the engine stops.
const clientGrace = time.Second

// Options configures an agent.
type Options struct {
	// Kubeconfig is a path, or empty to look in the usual places.
	Kubeconfig string
	// Namespace holds the agent's lease.
	Namespace string
	// Node names the agent's StorageNode.
	Node string
	// Zone, if empty, is the Node's topology.kubernetes.io/zone label.
	Zone string
	// DataDir holds the copies and the node's key.
	DataDir string
	// NBDSocket is the path of the Unix socket to serve volumes on.
	NBDSocket string
	// Listen is the HOST:PORT for other agents. Port 0 picks a free one.
	Listen string
	// Advertise is the HOST:PORT that other agents dial. It defaults to the
	// listener's, and port 0 stands for the listener's port.
	Advertise string
	// CapacityBytes limits the pool. With zero only the file system does.
	CapacityBytes int64
	// MapCacheBytes bounds the memory for the block maps of all copies.
	MapCacheBytes int64
	// CatchUpBytesPerSecond limits what is sent to copies that are behind. Zero means no limit.
	CatchUpBytesPerSecond int64
	// Log must not be nil.
	Log *slog.Logger
}

// Run serves until ctx ends, and then hands over the volumes that this node
// leads. An outage of the API server neither stops it nor keeps it from starting.
func Run(ctx context.Context, o Options) error {
	peers, err := net.Listen("tcp", o.Listen)
	if err != nil {
		return fmt.Errorf("listen for other agents: %w", err)
	}
	defer peers.Close()
	address, err := advertised(o.Advertise, peers.Addr().String())
	if err != nil {
		return err
	}
	identity := pki.NewIdentity(filepath.Join(o.DataDir, "tls"), o.Node)
	cluster, err := kube.New(kube.Options{
		Kubeconfig: o.Kubeconfig, Namespace: o.Namespace, Node: o.Node, Address: address, Zone: o.Zone,
		Identity: identity, Log: o.Log,
	})
	if err != nil {
		return err
	}
	// The engine locks the data folder. That comes before the key and the socket
	// are touched, since they may belong to an agent that is still running.
	e, err := engine.New(engine.Options{
		Node: o.Node, DataDir: o.DataDir,
		Capacity: o.CapacityBytes, MapCacheBytes: o.MapCacheBytes, CatchUpBytesPerSecond: o.CatchUpBytesPerSecond,
		Credentials: identity, Cluster: cluster, Log: o.Log,
	})
	if err != nil {
		return err
	}
	clients, err := prepare(identity, o.NBDSocket)
	if err != nil {
		// An engine gives up the folder by being run to its end.
		ended, cancel := context.WithCancel(ctx)
		cancel()
		return errors.Join(err, e.Run(ended, peers))
	}
	o.Log.Info("agent started", "node", o.Node, "address", address, "socket", o.NBDSocket)

	watching := start(ctx, func(ctx context.Context) error { cluster.Run(ctx, e); return nil })
	storing := start(ctx, func(ctx context.Context) error { return e.Run(ctx, peers) })
	serving := start(ctx, func(ctx context.Context) error { return nbd.Serve(ctx, clients, e, o.Log) })
	select {
	case <-ctx.Done():
	case <-storing.done:
	case <-serving.done:
	}
	// Clients are disconnected first, so that they send their requests again rather
	// than see them fail. The cluster goes last: handing over needs it.
	serving.cancel()
	select {
	case <-serving.done:
	case <-time.After(clientGrace):
	}
	return errors.Join(storing.stop(), serving.stop(), watching.stop())
}

func prepare(identity *pki.Identity, socket string) (net.Listener, error) {
	if err := identity.Load(); err != nil {
		return nil, err
	}
	return nbd.Listen(socket)
}
