package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/mirroring"
)

func mirrorOrderCommands() []*cobra.Command {
	var force bool
	promote := mirrorOrderCommand("promote", "Make this site's copy of a volume the source",
		`Run it at the site that is to take the writes. It waits for the source's last write,
and the mirror then runs the other way. The source's VM must be stopped.

With --force it does not wait: the writes that have not arrived stay at the old
source, and the two report that they have diverged when they meet again.`,
		func() v1alpha1.MirrorOrder {
			if force {
				return v1alpha1.OrderForcePromote
			}
			return v1alpha1.OrderPromote
		})
	promote.Flags().BoolVar(&force, "force", false, "go on without the source")
	return []*cobra.Command{
		promote,
		mirrorOrderCommand("yield", "End a divergence by letting this site's writes lose",
			`The volume stops taking writes and is kept as a checkpoint. It then follows the
other site, which sends only the blocks that differ.`,
			func() v1alpha1.MirrorOrder { return v1alpha1.OrderYield }),
		mirrorOrderCommand("resync", "Write a volume's plain NBD target afresh",
			"Use it after the target was replaced, or changed by anyone else.",
			func() v1alpha1.MirrorOrder { return v1alpha1.OrderResync }),
	}
}

func mirrorOrderCommand(verb, short, long string, order func() v1alpha1.MirrorOrder) *cobra.Command {
	cmd := &cobra.Command{Use: verb + " VOLUME", Short: short, Long: long, Example: "  godwit mirror " + verb + " db"}
	wait := waitFlags(cmd, 10*time.Minute)
	onVolume(cmd, func(api client.Client, volume client.ObjectKey) error {
		ctx, cancel := wait.bound(cmd.Context())
		defer cancel()
		v, err := mirroring.Give(cmd.Context(), api, volume, order())
		if err == nil && wait.wanted {
			err = mirroring.AwaitOrder(ctx, api, v, order(), cmd.OutOrStdout())
		} else if err == nil {
			fmt.Fprintf(cmd.OutOrStdout(), "Gave the order %s.\n", order())
		}
		if err != nil {
			return fmt.Errorf("%s %s: %w", verb, volume, err)
		}
		return nil
	})
	return cmd
}
