package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/mirroring"
)

func mirrorCommand() *cobra.Command {
	cmd := parentCommand("mirror", "Keep a far copy of a volume, switch to it, and fail back", mirrorStartCommand(), mirrorStopCommand(), mirrorStatusCommand())
	cmd.AddCommand(mirrorOrderCommands()...)
	clusterFlags(cmd)
	return cmd
}

func mirrorStartCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "start VOLUME --site SITE",
		Short: "Mirror a volume to another site",
		Long: `Mirror a volume to another site, and wait until the far copy is consistent and
within its lag target. Run it again to change the options that you name.`,
		Example: "  godwit mirror start db --site dr\n  godwit mirror start db --site dr --bandwidth-limit 10Mi --wait=false",
	}
	flags := cmd.Flags()
	site := flags.String("site", "", "`name` of the RemoteSite; a plain NBD target is overwritten")
	replicas := flags.Int32("replicas", 0, "`number` of copies of the far volume (default as many as here)")
	lagTarget := flags.Duration("lag-target", 5*time.Second, "the lag beyond which the mirror counts as behind")
	var limit bandwidth
	bandwidthFlag(cmd, &limit)
	wait := waitFlags(cmd, 0)
	choose := func(mirror *v1alpha1.Mirror) {
		if flags.Changed("replicas") {
			mirror.Replicas = *replicas
		}
		if flags.Changed("lag-target") {
			mirror.LagTarget = &metav1.Duration{Duration: *lagTarget}
		}
		if flags.Changed("bandwidth-limit") {
			mirror.BandwidthLimit = limit.perSecond
		}
	}
	cluster := onVolume(cmd, func(api client.Client, volume client.ObjectKey) error {
		v, err := mirroring.Start(cmd.Context(), api, volume, *site, choose)
		if err != nil {
			return fmt.Errorf("mirror %s: %w", volume, err)
		}
		if !wait.wanted {
			fmt.Fprintf(cmd.OutOrStdout(), "Began to mirror %s to %s.\n", v.Name, *site)
			return nil
		}
		ctx, cancel := wait.bound(cmd.Context())
		defer cancel()
		if err := mirroring.AwaitMirrored(ctx, api, v, noter(cmd)); err != nil {
			return fmt.Errorf("mirror %s: %w", volume, goesOn(ctx, err, "The mirror stays on: godwit mirror status shows it"))
		}
		fmt.Fprintf(cmd.OutOrStdout(), "%s is mirrored to %s.\n", v.Name, *site)
		return nil
	})
	completeFlag(cmd, "site", cluster.siteNames)
	requireFlags(cmd, "site")
	return cmd
}

func mirrorStopCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "stop VOLUME", Short: "End a volume's mirror, and keep both copies", Example: "  godwit mirror stop db"}
	onVolume(cmd, func(api client.Client, volume client.ObjectKey) error {
		outcome, err := mirroring.Stop(cmd.Context(), api, volume)
		if err != nil {
			return fmt.Errorf("stop the mirror of %s: %w", volume, err)
		}
		fmt.Fprintln(cmd.OutOrStdout(), outcome)
		return nil
	})
	return cmd
}
