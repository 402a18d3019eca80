package main

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/promote"
)

func promoteCommand() *cobra.Command {
	var order promote.Order
	var kubeconfig, namespace string
	cmd := &cobra.Command{
		Use:   "promote NAME --node NODE",
		Short: "Go on with a stale copy of a volume, losing the writes it lacks",
		Long: `Make a stale copy the primary of a volume that has no in-sync copy left, or
whose status was lost. Without --accept-data-loss it only says what may be lost.`,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) != 1 {
				return fmt.Errorf("name one volume: %s", cmd.UseLine())
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			config, current, err := kubeapi.LoadConfig(kubeconfig)
			if err != nil {
				return err
			}
			config.Timeout = 30 * time.Second
			c, err := kubeapi.NewClient(config)
			if err != nil {
				return err
			}
			order.Volume = client.ObjectKey{Namespace: cmp.Or(namespace, current), Name: args[0]}
			loss, err := promote.Give(cmd.Context(), c, order)
			if err == nil || errors.Is(err, promote.ErrNotAccepted) {
				fmt.Fprintln(cmd.OutOrStdout(), loss)
			}
			if err != nil {
				return fmt.Errorf("promote %s: %w", order.Volume, err)
			}
			fmt.Fprintf(cmd.OutOrStdout(), "Ordered %s to take over. To wait for it: kubectl wait --for=condition=Ready -n %s replicatedvolume/%s\n",
				order.Node, order.Volume.Namespace, order.Volume.Name)
			return nil
		},
	}
	kubeconfigFlag(cmd, &kubeconfig)
	flags := cmd.Flags()
	flags.StringVarP(&namespace, "namespace", "n", "", "the volume's `namespace` (default the kubeconfig's)")
	flags.StringVar(&order.Node, "node", "", "the `node` whose copy becomes primary")
	flags.BoolVar(&order.StatusOutdated, "status-outdated", false, "disregard the in-sync set, because the status was restored from a backup")
	flags.BoolVar(&order.AcceptDataLoss, "accept-data-loss", false, "go ahead")
	requireFlags(cmd, "node")
	return cmd
}
