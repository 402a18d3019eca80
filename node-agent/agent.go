// Package nodeagent runs a node's agent: it stores the copies placed on the node
// and serves every volume of the cluster, on an NBD socket and to the kubelet's pods.
package nodeagent

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/lockstepapi"
	"github.com/godwit-storage/godwit/internal/pki"
	"github.com/godwit-storage/godwit/node-agent/internal/device"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/ioswitch"
	"github.com/godwit-storage/godwit/node-agent/internal/kube"
	"github.com/godwit-storage/godwit/node-agent/internal/lockstep"
	"github.com/godwit-storage/godwit/node-agent/internal/metrics"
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
	// UploadBytesPerSecond limits the checkpoints' uploads of volumes that are being written. Zero means no limit.
	UploadBytesPerSecond int64
	// ScrubInterval is how often each copy is read and checked. Zero means never.
	ScrubInterval time.Duration
	// ScrubBytesPerSecond limits what scrubs and verifications read. Zero means no limit.
	ScrubBytesPerSecond int64
	// VolumeBufferBytes bounds the memory for one volume's secondary VM, and NodeBufferBytes that for all.
	VolumeBufferBytes, NodeBufferBytes int64
	// KubeletDir is the kubelet's root folder. If it is empty, the agent makes no
	// block devices and is no CSI node service.
	KubeletDir string
	// RunDir is a folder of the host that outlives the agent but not a reboot.
	RunDir string
	// FrontEnd is auto, nbd or fuse. It applies to new block devices.
	FrontEnd string
	// ProbeAddress is the HOST:PORT for /healthz, /readyz and /metrics, or empty for off.
	ProbeAddress string
	// Log must not be nil.
	Log *slog.Logger
}

// Run serves until ctx ends, and then hands over the volumes that this node
// leads. An outage of the API server neither stops it nor keeps it from starting.
//
// With a KubeletDir it may first start the program again, in place.
func Run(ctx context.Context, o Options) error {
	if o.KubeletDir != "" {
		if !filepath.IsAbs(o.KubeletDir) || !filepath.IsAbs(o.RunDir) {
			return fmt.Errorf("the kubelet's folder %q and the run folder %q must be absolute paths", o.KubeletDir, o.RunDir)
		}
		device.PrepareProcess(o.Log)
	}
	relaxTimers()
	pacing := start(ctx, func(ctx context.Context) error { paceCollector(ctx); return nil })
	defer pacing.cancel()
	var ready atomic.Bool
	pairs := lockstep.New(o.Node, &ioswitch.Budget{VolumeBytes: o.VolumeBufferBytes, NodeBytes: o.NodeBufferBytes}, o.Log)
	scrapes := metrics.New(o.Node, o.Log)
	pairs.SetMetrics(scrapes)
	stopProbes, err := serveProbes(o.ProbeAddress, &ready, scrapes, o.Log)
	if err != nil {
		return err
	}
	defer stopProbes()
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
	others := call.NewClient(func(_ context.Context, node string) (string, pki.Credentials, error) {
		return cluster.AddressOf(node), identity, nil
	})
	defer others.Close()
	duties := newDuties(o, others, cluster)
	// The engine locks the data folder. That comes before the key and the socket
	// are touched, since they may belong to an agent that is still running.
	e, err := engine.New(engine.Options{
		Node: o.Node, DataDir: o.DataDir,
		Capacity: o.CapacityBytes, MapCacheBytes: lessGarbage(o.MapCacheBytes), CatchUpBytesPerSecond: o.CatchUpBytesPerSecond,
		Credentials: identity, Cluster: cluster, Duties: duties, Log: o.Log,
	})
	if err != nil {
		return err
	}
	pairs.Registry, pairs.Peers, pairs.Engine = cluster, others, e
	clients, hypervisors, err := prepare(identity, o.NBDSocket)
	if err != nil {
		// An engine gives up the folder by being run to its end.
		ended, cancel := context.WithCancel(ctx)
		cancel()
		return errors.Join(err, e.Run(ended, peers))
	}
	scrapes.Watch(metrics.Parts{Engine: e, Pairs: pairs, Identity: identity, Scrubs: duties.scrubs, ScrubInterval: o.ScrubInterval})
	o.Log.Info("agent started", "node", o.Node, "address", address, "socket", o.NBDSocket)

	watching := start(ctx, func(ctx context.Context) error { cluster.Run(ctx, e); return nil })
	links, calls := call.Split(peers)
	storing := start(ctx, func(ctx context.Context) error { return e.Run(ctx, links) })
	tending := start(ctx, func(ctx context.Context) error { duties.run(ctx, e, cluster); return nil })
	answering := start(ctx, func(ctx context.Context) error { return serveCalls(ctx, o, calls, identity, duties, e, pairs) })
	serving := start(ctx, func(ctx context.Context) error { return nbd.Serve(ctx, clients, measuredExports{pairs, e}, o.Log) })
	pairing := start(ctx, func(ctx context.Context) error { return pairs.Run(ctx, hypervisors) })
	listening := make(chan struct{})
	publishing := start(ctx, func(ctx context.Context) error {
		return servePods(ctx, o, measuredGrants{e}, cluster, func() { close(listening) })
	})
	checking := start(ctx, func(ctx context.Context) error {
		select {
		case <-listening:
			ready.Store(o.ProbeAddress != "" && cluster.AwaitCopies(ctx, probeOf(e)))
		case <-ctx.Done():
		}
		return nil
	})
	select {
	case <-ctx.Done():
	case <-storing.done:
	case <-serving.done:
	case <-publishing.done:
	case <-answering.done:
	case <-pairing.done:
	}
	// Clients are disconnected first, so that they send their requests again rather
	// than see them fail. The cluster goes last: handing over needs it.
	err = errors.Join(checking.stop(), publishing.stop(), answering.stop(), tending.stop())
	serving.cancel()
	select {
	case <-serving.done:
	case <-time.After(clientGrace):
	}
	return errors.Join(err, pairing.stop(), storing.stop(), serving.stop(), watching.stop())
}

func prepare(identity *pki.Identity, socket string) (clients, hypervisors net.Listener, err error) {
	if err := identity.Load(); err != nil {
		return nil, nil, err
	}
	if clients, err = nbd.Listen(socket); err != nil {
		return nil, nil, err
	}
	if hypervisors, err = nbd.Listen(lockstepapi.Socket(socket)); err != nil {
		clients.Close()
	}
	return clients, hypervisors, err
}
