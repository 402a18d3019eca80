//go:build !linux

package main

import (
	"fmt"

	"github.com/spf13/cobra"
)

// hostCommands has the commands that work only on Linux say so.
func hostCommands(root *cobra.Command) {
	for _, name := range []string{"agent", "controller", "inspect", "keeper", "lockstep", "salvage"} {
		root.AddCommand(linuxOnly(name))
	}
}

func doctorNodeCommand() *cobra.Command { return linuxOnly("node") }

func linuxOnly(name string) *cobra.Command {
	return &cobra.Command{
		Use:                name,
		Hidden:             true,
		DisableFlagParsing: true,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return fmt.Errorf("%s runs only on Linux: use it on a node", cmd.CommandPath())
		},
	}
}
