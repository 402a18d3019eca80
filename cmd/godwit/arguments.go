package main

import (
	"fmt"
	"slices"

	"github.com/spf13/cobra"
)

func oneName(noun string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) != 1 || args[0] == "" {
			return fmt.Errorf("name one %s: %s", noun, cmd.UseLine())
		}
		return nil
	}
}

func volumesOrMachine(cmd *cobra.Command, volumes []string, machine string) error {
	if slices.Contains(volumes, "") || (len(volumes) == 0) == (machine == "") {
		return fmt.Errorf("name either volumes or --vm: %s", cmd.UseLine())
	}
	return nil
}

func atMostOneName(noun string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			return nil
		}
		return oneName(noun)(cmd, args)
	}
}

// requireFlags makes the command refuse to run with any of these flags empty.
func requireFlags(cmd *cobra.Command, names ...string) {
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) error {
		for _, name := range names {
			if flag := cmd.Flags().Lookup(name); flag.Value.String() == "" {
				return fmt.Errorf("--%s is required: see %s --help", name, cmd.CommandPath())
			}
		}
		return nil
	}
}
