//go:build linux

package main

import (
	"fmt"
	"log/slog"
	"time"

	"github.com/spf13/cobra"

	nodeagent "github.com/godwit-storage/godwit/node-agent"
)

func agentCommand() *cobra.Command {
	o := nodeagent.Options{CatchUpBytesPerSecond: 400 << 20, UploadBytesPerSecond: 12 << 20, MapCacheBytes: 128 << 20}
	o.VolumeBufferBytes, o.NodeBufferBytes = 256<<20, 1<<30
	o.ScrubInterval, o.ScrubBytesPerSecond = 7*24*time.Hour, 64<<20
	var level slog.Level
	cmd := &cobra.Command{
		Use:   "agent --node NAME --data-dir FOLDER --nbd-socket PATH --listen HOST:PORT",
		Short: "Store this node's copies and serve volumes to pods and over NBD",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if o.ScrubInterval < 0 {
				return fmt.Errorf("--scrub-interval is %v: write a time such as 168h, or 0 for no periodic scrub", o.ScrubInterval)
			}
			o.Log = newLog(level)
			return nodeagent.Run(cmd.Context(), o)
		},
	}
	kubeconfigFlag(cmd, &o.Kubeconfig)
	logLevelFlag(cmd, &level)
	flags := cmd.Flags()
	flags.StringVar(&o.Namespace, "namespace", systemNamespace, "the controller's `namespace`")
	flags.StringVar(&o.Node, "node", "", "this node's `name`")
	flags.StringVar(&o.Zone, "zone", "", "failure `domain` (default the Node's topology.kubernetes.io/zone label)")
	flags.StringVar(&o.DataDir, "data-dir", "", "`folder` for the copies and this node's key")
	flags.StringVar(&o.NBDSocket, "nbd-socket", "", "`path` of the Unix socket to serve volumes on")
	flags.StringVar(&o.Listen, "listen", "", "`HOST:PORT` for other agents; port 0 picks a free one")
	flags.StringVar(&o.Advertise, "advertise", "", "`HOST:PORT` that other agents dial (default the listener's)")
	flags.Var((*byteCount)(&o.CapacityBytes), "capacity", "most space to use, such as 500Gi (default the whole file system)")
	flags.Var((*byteCount)(&o.CatchUpBytesPerSecond), "catch-up-rate", "most to send per second to copies that are behind; 0 for no limit")
	flags.Var((*byteCount)(&o.UploadBytesPerSecond), "upload-rate", "most to read per second for checkpoints of volumes that are being written; 0 for no limit")
	flags.DurationVar(&o.ScrubInterval, "scrub-interval", o.ScrubInterval, "how often to read and mend each copy; 0 for never")
	flags.Var((*byteCount)(&o.ScrubBytesPerSecond), "scrub-rate", "most to read per second for scrubs and verifications; 0 for no limit")
	flags.Var((*byteCount)(&o.MapCacheBytes), "map-cache", "memory for the block maps of all copies")
	flags.Var((*byteCount)(&o.VolumeBufferBytes), "lockstep-volume-buffer", "most memory for the buffers of one volume of a secondary VM")
	flags.Var((*byteCount)(&o.NodeBufferBytes), "lockstep-node-buffer", "most memory for the buffers of all secondary VMs")
	flags.StringVar(&o.KubeletDir, "kubelet-dir", "", "the kubelet's root `folder`, such as /var/lib/kubelet; turns on block devices and the CSI node service")
	flags.StringVar(&o.RunDir, "run-dir", defaultRunDir, "`folder` of the host that outlives the agent but not a reboot")
	flags.StringVar(&o.FrontEnd, "front-end", "auto", "`kind` of new block devices: auto, nbd or fuse")
	flags.StringVar(&o.ProbeAddress, "health-probe-bind-address", "", "`HOST:PORT` to serve /healthz, /readyz and /metrics on (default off)")
	requireFlags(cmd, "namespace", "node", "data-dir", "nbd-socket", "listen")
	return cmd
}
