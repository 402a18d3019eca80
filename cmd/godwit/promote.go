package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/internal/promote"
)

func promoteCommand() *cobra.Command {
	var order promote.Order
	cmd := &cobra.Command{
		Use:   "promote NAME --node NODE",
		Short: "Go on with a stale copy of a volume, losing the writes it lacks",
		Long: `Make a stale copy the primary of a volume that has no in-sync copy left, or
whose status was lost. Without --accept-data-loss it only says what may be lost.`,
		Example: "  godwit promote db --node node-2\n  godwit promote db --node node-2 --accept-data-loss",
	}
	cluster := onVolume(cmd, func(c client.Client, volume client.ObjectKey) error {
		order.Volume = volume
		loss, err := promote.Give(cmd.Context(), c, order)
		if err == nil || errors.Is(err, promote.ErrNotAccepted) {
			fmt.Fprintln(cmd.OutOrStdout(), loss)
		}
		if err != nil {
			return fmt.Errorf("promote %s: %w", volume, err)
		}
		fmt.Fprintf(cmd.OutOrStdout(), "Ordered %s to take over. To wait for it: kubectl wait --for=condition=Ready -n %s replicatedvolume/%s\n",
			order.Node, volume.Namespace, volume.Name)
		return nil
	})
	flags := cmd.Flags()
	flags.StringVar(&order.Node, "node", "", "the `node` whose copy becomes primary")
	flags.BoolVar(&order.StatusOutdated, "status-outdated", false, "disregard the in-sync set, because the status was restored from a backup")
	flags.BoolVar(&order.AcceptDataLoss, "accept-data-loss", false, "go ahead")
	completeFlag(cmd, "node", cluster.nodeNames)
	requireFlags(cmd, "node")
	return cmd
}
