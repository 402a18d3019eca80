package main

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/util/duration"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/checkpointing"
)

func checkpointCommand() *cobra.Command {
	cmd := parentCommand("checkpoint", "Take, list and delete checkpoints", checkpointCreateCommand(), checkpointListCommand(), checkpointDeleteCommand())
	cmd.Aliases = []string{"checkpoints"}
	clusterFlags(cmd)
	return cmd
}

func checkpointCreateCommand() *cobra.Command {
	var spec v1alpha1.VolumeCheckpointSpec
	cmd := &cobra.Command{
		Use:     "create (VOLUME... | --vm NAME)",
		Short:   "Take volumes, or a VM, at one instant, and wait until that is stored",
		Example: "  godwit checkpoint create db logs --name before-upgrade\n  godwit checkpoint create --vm db --wait=false",
		Args: func(cmd *cobra.Command, args []string) error {
			if spec.SkipFreeze && spec.VirtualMachine == "" {
				return errors.New("--skip-freeze is about a VM: name it with --vm")
			}
			return volumesOrMachine(cmd, args, spec.VirtualMachine)
		},
	}
	cluster, out, wait := clusterFlags(cmd), outputFlag(cmd), waitFlags(cmd, 0)
	flags := cmd.Flags()
	name := flags.String("name", "", "the checkpoint's `name` (default the volumes' or the VM's, and a random suffix)")
	flags.StringVar(&spec.VirtualMachine, "vm", "", "take the VM of this `name` and all its Godwit disks, while it is frozen")
	flags.BoolVar(&spec.SkipFreeze, "skip-freeze", false, "do not freeze the VM")
	flags.StringVar(&spec.Repository, "repository", "", "`name` of the CheckpointRepository (default \"default\")")
	cmd.ValidArgsFunction = each(cluster.volumeNames)
	completeFlag(cmd, "vm", cluster.machineNames)
	completeFlag(cmd, "repository", cluster.repositoryNames)
	cmd.RunE = func(cmd *cobra.Command, volumes []string) error {
		api, namespace, err := cluster.connect()
		if err != nil {
			return err
		}
		spec.Volumes = slices.Compact(slices.Sorted(slices.Values(volumes)))
		cp, err := checkpointing.Create(cmd.Context(), api, client.ObjectKey{Namespace: namespace, Name: *name}, spec)
		if err != nil {
			return fmt.Errorf("create the checkpoint: %w", err)
		}
		outcome := "created"
		if wait.wanted {
			ctx, cancel := wait.bound(cmd.Context())
			defer cancel()
			if err := checkpointing.Await(ctx, api, cp, noter(cmd)); err != nil {
				return fmt.Errorf("checkpoint %s: %w", cp.Name, goesOn(ctx, err, "It goes on: godwit checkpoint list shows it"))
			}
			outcome = "ready"
		}
		return out.print(cmd.OutOrStdout(), asManifest(cp), func(w io.Writer) { fmt.Fprintf(w, "volumecheckpoint/%s %s\n", cp.Name, outcome) })
	}
	return cmd
}

func checkpointListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list [VOLUME]",
		Aliases: []string{"ls", "get"},
		Short:   "List checkpoints, or those of one volume, oldest first",
		Example: "  godwit checkpoint list db\n  godwit checkpoint list -A -o wide",
		Args:    atMostOneName("volume"),
	}
	cluster, out := clusterFlags(cmd), outputFlag(cmd, "wide")
	cluster.allNamespacesFlag(cmd)
	cmd.ValidArgsFunction = first(cluster.volumeNames)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		api, namespace, err := cluster.connect()
		if err != nil {
			return err
		}
		items, err := checkpointing.List(cmd.Context(), api, namespace, strings.Join(args, ""))
		if err != nil {
			return fmt.Errorf("list the checkpoints: %w", err)
		}
		list := v1alpha1.VolumeCheckpointList{Items: append([]v1alpha1.VolumeCheckpoint{}, items...)}
		list.APIVersion, list.Kind = "v1", "List"
		for i := range list.Items {
			asManifest(&list.Items[i])
		}
		return out.print(cmd.OutOrStdout(), list, func(w io.Writer) {
			if len(items) == 0 {
				noneFound(cmd, "checkpoints", namespace)
				return
			}
			table(w, checkpointRows(items, layout{namespaces: cluster.allNamespaces, wide: out.wide()}))
		})
	}
	return cmd
}

func checkpointRows(items []v1alpha1.VolumeCheckpoint, l layout) [][]string {
	rows := [][]string{l.row("NAMESPACE", []string{"NAME", "STATE", "VOLUMES", "VM", "SIZE", "AGE"}, "ADDED", "CONSISTENCY", "REPOSITORY")}
	for i := range items {
		cp := &items[i]
		var size, added int64
		for _, entry := range cp.Status.Volumes {
			size, added = size+entry.Size, added+entry.AddedBytes
		}
		rows = append(rows, l.row(cp.Namespace, []string{
			cp.Name, checkpointing.State(cp), strings.Join(checkpointing.Volumes(cp), ","), cp.Spec.VirtualMachine,
			inCell(size), duration.HumanDuration(time.Since(checkpointing.Instant(cp))),
		}, inCell(added), string(cp.Status.Consistency), cp.Spec.Repository))
	}
	return rows
}

func checkpointDeleteCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "delete CHECKPOINT...",
		Short:   "Delete checkpoints, once every name is found",
		Example: "  godwit checkpoint delete before-upgrade",
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 || slices.Contains(args, "") {
				return fmt.Errorf("name the checkpoints: %s", cmd.UseLine())
			}
			return nil
		},
	}
	cluster, wait := clusterFlags(cmd), waitFlags(cmd, 0)
	ignoreMissing := cmd.Flags().Bool("ignore-not-found", false, "pass over names that no checkpoint has")
	cmd.ValidArgsFunction = each(cluster.checkpointNames)
	cmd.RunE = func(cmd *cobra.Command, names []string) error {
		api, namespace, err := cluster.connect()
		if err != nil {
			return err
		}
		var doomed []*v1alpha1.VolumeCheckpoint
		for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
			cp, err := checkpointing.Get(cmd.Context(), api, client.ObjectKey{Namespace: namespace, Name: name})
			if err == nil {
				doomed = append(doomed, cp)
			} else if !*ignoreMissing || !errors.Is(err, checkpointing.ErrNotFound) {
				return err
			}
		}
		for _, cp := range doomed {
			if err := checkpointing.Delete(cmd.Context(), api, cp); err != nil {
				return fmt.Errorf("delete %s: %w", cp.Name, err)
			}
			fmt.Fprintf(cmd.OutOrStdout(), "volumecheckpoint/%s deleted\n", cp.Name)
		}
		if !wait.wanted {
			return nil
		}
		ctx, cancel := wait.bound(cmd.Context())
		defer cancel()
		for _, cp := range doomed {
			if err := checkpointing.AwaitGone(ctx, api, cp, noter(cmd)); err != nil {
				return fmt.Errorf("delete %s: %w", cp.Name, goesOn(ctx, err, "It goes once nothing needs it"))
			}
		}
		return nil
	}
	return cmd
}
