//go:build linux

package main

import (
	"fmt"
	"log/slog"
	"time"

	"github.com/spf13/cobra"

	"github.com/godwit-storage/godwit/internal/colo"
)

func lockstepCommand() *cobra.Command {
	cmd := parentCommand("lockstep", "Run one QEMU of a fault-tolerant pair on ActiveActive volumes", sideCommand(false), sideCommand(true), releaseCommand())
	cmd.Long = `Run one QEMU of a fault-tolerant pair, on a node that has an agent. Give both sides
the same volumes and the same QEMU command line, in which the volumes are the block
nodes disk0, disk1 and so on. If either side fails, the other goes on, and pairs
with the next secondary that is started.`
	return cmd
}

func agentFlags(cmd *cobra.Command, o *colo.Options) {
	cmd.Flags().StringVarP(&o.Namespace, "namespace", "n", "default", "the volumes' `namespace`")
	cmd.Flags().StringVar(&o.NBDSocket, "nbd-socket", defaultRunDir+"/nbd.sock", "`path` of the agent's NBD socket")
}

func sideCommand(secondary bool) *cobra.Command {
	o := colo.Options{Secondary: secondary}
	var level slog.Level
	cmd := &cobra.Command{
		Use:   "primary VOLUME... -- QEMU [ARGUMENT...]",
		Short: "Start the VM",
		Args: func(cmd *cobra.Command, args []string) error {
			if dash := cmd.ArgsLenAtDash(); dash < 1 || dash == len(args) {
				return fmt.Errorf("name the volumes, and give QEMU's command line after --: %s", cmd.UseLine())
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			o.Volumes, o.Command, o.Log = args[:cmd.ArgsLenAtDash()], args[cmd.ArgsLenAtDash():], newLog(level)
			return colo.Run(cmd.Context(), o)
		},
	}
	agentFlags(cmd, &o)
	logLevelFlag(cmd, &level)
	flags := cmd.Flags()
	flags.StringArrayVar(&o.Netdevs, "netdev", nil, "`ID` of a QEMU network back end whose output is to be compared; give it for each")
	flags.DurationVar(&o.Lease, "lease", 2*time.Second, "how long a silent primary keeps its place")
	flags.DurationVar(&o.Interval, "checkpoint-interval", 10*time.Second, "longest time between checkpoints")
	flags.DurationVar(&o.Patience, "patience", time.Minute, "how long a primary keeps its place while its QEMU or its agent does not answer")
	if !secondary {
		flags.BoolVar(&o.Force, "force", false, "take the volumes from the VMs that have them, which must have ended")
		return cmd
	}
	cmd.Use, cmd.Short = "secondary VOLUME... --listen HOST:PORT -- QEMU [ARGUMENT...]", "Follow the VM, and take over if it fails"
	flags.StringVar(&o.Listen, "listen", "", "`HOST:PORT` for the primary; port 0 picks a free one")
	flags.StringVar(&o.Advertise, "advertise", "", "`HOST:PORT` that the primary dials (default the listener's)")
	requireFlags(cmd, "listen")
	return cmd
}

func releaseCommand() *cobra.Command {
	var o colo.Options
	cmd := &cobra.Command{
		Use:   "release VOLUME...",
		Short: "Take volumes from VMs that ended without giving them up",
		Args:  cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, volumes []string) error {
			return colo.Release(cmd.Context(), o.NBDSocket, o.Namespace, volumes)
		},
	}
	agentFlags(cmd, &o)
	return cmd
}
