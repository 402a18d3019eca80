//go:build linux

package main

import (
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/godwit-storage/godwit/controllers"
	"github.com/godwit-storage/godwit/csi"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/limits"
)

func controllerCommand() *cobra.Command {
	var o controllers.Options
	var kubeconfig, csiSocket string
	var level slog.Level
	cmd := &cobra.Command{
		Use:   "controller",
		Short: "Place, repair and free volumes, and issue the agents' certificates",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			switch {
			case o.ReplaceAfter <= 0:
				return errors.New("--replace-after must be positive, such as 5m")
			case o.OvercommitPercent < 0:
				return errors.New("--overcommit-percent cannot be negative: use 100 to forbid overcommit, or 0 for no limit")
			case o.SpaceWarningPercent < limits.MinSpaceWarningPercent || o.SpaceWarningPercent > 100:
				return fmt.Errorf("--space-warning-percent must be from %d to 100, such as %d", limits.MinSpaceWarningPercent, limits.DefaultSpaceWarningPercent)
			}
			config, _, err := kubeapi.LoadConfig(kubeconfig)
			if err != nil {
				return err
			}
			o.Log = newLog(level)
			api, err := kubeapi.NewClient(config)
			if err != nil {
				return err
			}
			group, ctx := errgroup.WithContext(cmd.Context())
			group.Go(func() error { return controllers.Run(ctx, config, o) })
			if csiSocket != "" {
				group.Go(func() error {
					return csi.ServeController(ctx, csi.ControllerOptions{Socket: csiSocket, Namespace: o.Namespace, API: api, Log: o.Log})
				})
			}
			return group.Wait()
		},
	}
	kubeconfigFlag(cmd, &kubeconfig)
	logLevelFlag(cmd, &level)
	flags := cmd.Flags()
	flags.StringVar(&o.Namespace, "namespace", systemNamespace, "`namespace` of the leases and the certificate authority")
	flags.DurationVar(&o.ReplaceAfter, "replace-after", 5*time.Minute, "how long a node may be away before its copies are replaced")
	flags.Int32Var(&o.OvercommitPercent, "overcommit-percent", 0, "`percent` of a pool that its volumes' sizes may add up to, unless its StorageNode says otherwise (default no limit)")
	flags.Int32Var(&o.SpaceWarningPercent, "space-warning-percent", limits.DefaultSpaceWarningPercent, "`percent` of a pool at which it is reported as filling, unless its StorageNode says otherwise")
	flags.StringVar(&o.MetricsAddress, "metrics-bind-address", "", "`HOST:PORT` to serve /metrics on (default off)")
	flags.StringVar(&o.ProbeAddress, "health-probe-bind-address", "", "`HOST:PORT` to serve /healthz and /readyz on (default off)")
	flags.StringVar(&o.GatewayAddress, "gateway-bind-address", "", "`HOST:PORT` to serve other sites on (default off)")
	flags.StringVar(&o.Portal.Address, "portal-bind-address", "", "`HOST:PORT` to serve guests' checkpoint calls, exports and imports on (default off)")
	flags.StringVar(&o.Portal.URL, "portal-url", "", "`https://HOST:PORT` at which guests reach the portal (default its bind address)")
	flags.StringVar(&o.Portal.Service, "portal-service", "", "`name` of the portal's Service, for use through the API server's proxy (default none)")
	flags.StringVar(&csiSocket, "csi-socket", "", "`path` of the Unix socket to serve the CSI controller service on (default off)")
	flags.StringVar(&o.Image, "image", "", "this program's container `image`, for the pods that hold up a drain (default none is held up)")
	requireFlags(cmd, "namespace")
	return cmd
}
