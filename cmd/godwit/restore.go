package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/checkpointing"
)

type restoreFlags struct {
	cluster           *cluster
	out               *output
	wait              *waiting
	to, from, prefix  string
	inPlace, accepted bool
}

func restoreCommand() *cobra.Command {
	var f restoreFlags
	cmd := &cobra.Command{
		Use:   "restore CHECKPOINT [--to VOLUME | --prefix PREFIX | --in-place]",
		Short: "Bring back a checkpoint's volumes and its VM, as new ones or in place",
		Long: `Bring back all of a checkpoint's volumes, and its VM, which is left stopped. They get
the names that they had, which must be free, or those names after --prefix. With
--to, one volume is restored under that name. Each can be used before it is filled.

--in-place rolls the checkpoint's own volumes back once nothing uses them. If the
wait is cut short before that begins, the restore is withdrawn.`,
		Example: "  godwit restore nightly --to db-copy\n  godwit restore nightly --prefix drill-\n  godwit restore nightly --in-place --accept-data-loss",
		Args:    f.check,
		RunE:    f.run,
	}
	f.cluster, f.out, f.wait = clusterFlags(cmd), outputFlag(cmd), waitFlags(cmd, 0)
	cmd.ValidArgsFunction = first(f.cluster.checkpointNames)
	flags := cmd.Flags()
	flags.StringVar(&f.to, "to", "", "restore one volume, as a new one of this `name`")
	flags.StringVar(&f.from, "volume", "", "with --to, which `volume`, if the checkpoint has several")
	flags.StringVar(&f.prefix, "prefix", "", "`text` to put before the names of the new volumes and VM")
	flags.BoolVar(&f.inPlace, "in-place", false, "roll the volumes back, losing what was written since")
	flags.BoolVar(&f.accepted, "accept-data-loss", false, "go ahead with --in-place")
	cmd.MarkFlagsMutuallyExclusive("to", "prefix", "in-place")
	return cmd
}

func (f *restoreFlags) check(cmd *cobra.Command, args []string) error {
	switch {
	case cmd.Flags().Changed("to") && f.to == "":
		return errors.New("--to is empty: give the new volume's name")
	case f.from != "" && f.to == "":
		return errors.New("--volume picks what --to restores: give the new volume's name with --to")
	}
	return oneName("checkpoint")(cmd, args)
}

func (f *restoreFlags) run(cmd *cobra.Command, args []string) error {
	api, namespace, err := f.cluster.connect()
	if err != nil {
		return err
	}
	cp, err := checkpointing.Get(cmd.Context(), api, client.ObjectKey{Namespace: namespace, Name: args[0]})
	if err != nil {
		return err
	}
	ctx, cancel := f.wait.bound(cmd.Context())
	defer cancel()
	restore := f.restoreAll
	if f.to != "" {
		restore = f.restoreOne
	}
	if err := restore(ctx, cmd, api, cp); err != nil {
		return fmt.Errorf("restore %s: %w", cp.Name, err)
	}
	return nil
}

func (f *restoreFlags) restoreOne(ctx context.Context, cmd *cobra.Command, api client.Client, cp *v1alpha1.VolumeCheckpoint) error {
	v, err := checkpointing.RestoreVolume(context.WithoutCancel(ctx), api, cp, f.from, f.to)
	if err != nil {
		return err
	}
	outcome := "created"
	if f.wait.wanted {
		if err := checkpointing.AwaitVolume(ctx, api, v, noter(cmd)); err != nil {
			return goesOn(ctx, err, "It goes on: godwit status %s shows it", v.Name)
		}
		outcome = "restored"
	}
	return f.out.print(cmd.OutOrStdout(), asManifest(v), func(w io.Writer) { fmt.Fprintf(w, "replicatedvolume/%s %s\n", v.Name, outcome) })
}

func (f *restoreFlags) restoreAll(ctx context.Context, cmd *cobra.Command, api client.Client, cp *v1alpha1.VolumeCheckpoint) error {
	if f.inPlace && !f.accepted {
		return fmt.Errorf("all that was written to %s since %s would be lost. Nothing was changed: to go ahead, add --accept-data-loss",
			strings.Join(checkpointing.Volumes(cp), ", "), checkpointing.Instant(cp).Format(time.RFC3339))
	}
	// An interruption must not leave it unknown whether there is a restore.
	restore, err := checkpointing.Restore(context.WithoutCancel(ctx), api, cp, f.prefix, f.inPlace)
	if err == nil && f.wait.wanted {
		err = checkpointing.AwaitRestore(ctx, api, restore, noter(cmd))
	}
	if err != nil {
		return err
	}
	return f.out.print(cmd.OutOrStdout(), asManifest(restore), func(w io.Writer) {
		if !f.wait.wanted {
			fmt.Fprintf(w, "volumerestore/%s created\n", restore.Name)
		}
		for _, volume := range restore.Status.Volumes {
			fmt.Fprintf(w, "replicatedvolume/%s restored\n", volume.Name)
		}
		if name := restore.Status.VirtualMachine; name != "" {
			fmt.Fprintf(w, "virtualmachine/%s restored, and stopped\n", name)
		}
	})
}
