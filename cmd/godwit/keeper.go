//go:build linux

package main

import (
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/godwit-storage/godwit/internal/chore"
	nodeagent "github.com/godwit-storage/godwit/node-agent"
)

func keeperCommand() *cobra.Command {
	var runDir string
	var level slog.Level
	cmd := &cobra.Command{
		Use:   "keeper",
		Short: "Keep this node's block devices alive while its agent restarts, and mount them for it",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return nodeagent.RunKeeper(cmd.Context(), runDir, newLog(level))
		},
	}
	logLevelFlag(cmd, &level)
	cmd.Flags().StringVar(&runDir, "run-dir", defaultRunDir, "the agent's run `folder`")
	requireFlags(cmd, "run-dir")
	cmd.AddCommand(&cobra.Command{
		Use:    "chore NAME ARGUMENT",
		Short:  "Do one chore; the keeper runs this itself",
		Hidden: true,
		Args:   cobra.ExactArgs(2),
		RunE:   func(_ *cobra.Command, args []string) error { return chore.Perform(args[0], args[1]) },
	})
	return cmd
}
