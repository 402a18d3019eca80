package nodeagent

import (
	"context"
	"errors"
	"log/slog"

	"github.com/godwit-storage/godwit/csi"
	"github.com/godwit-storage/godwit/node-agent/internal/device"
	"github.com/godwit-storage/godwit/node-agent/internal/kube"
)

// RunKeeper holds the connections of a node's FUSE devices while its agent restarts,
// and does for the agent whatever may wait for a device. It may first start the
// program again, in place.
func RunKeeper(ctx context.Context, runDir string, log *slog.Logger) error {
	device.PrepareProcess(log)
	return device.RunKeeper(ctx, runDir, log)
}

// servePods runs the block devices and the CSI node service until ctx ends or one
// of them fails. The service stops first, since its calls may wait for a device.
// On a node with no kubelet it has nothing to run.
func servePods(ctx context.Context, o Options, engine device.Source, cluster *kube.Cluster, listening func()) error {
	if o.KubeletDir == "" {
		listening()
		<-ctx.Done()
		return nil
	}
	volumes := &source{engine: engine}
	manager, err := device.NewManager(device.Options{RunDir: o.RunDir, FrontEnd: o.FrontEnd, Source: volumes, Log: o.Log})
	if err != nil {
		return err
	}
	presenting := start(ctx, manager.Run)
	publishing := start(ctx, func(ctx context.Context) error {
		return csi.ServeNode(ctx, csi.NodeOptions{
			Node: o.Node, KubeletDir: o.KubeletDir, RunDir: o.RunDir, API: cluster.API(), Listening: listening, Log: o.Log,
			Devices: devices{source: volumes, manager: manager, scratch: o.DataDir},
		})
	})
	select {
	case <-ctx.Done():
	case <-presenting.done:
	case <-publishing.done:
	}
	return errors.Join(publishing.stop(), presenting.stop())
}
