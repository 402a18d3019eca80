package main

import (
	"log/slog"

	"github.com/spf13/cobra"

	nodeagent "github.com/godwit-storage/godwit/node-agent"
)

func keeperCommand() *cobra.Command {
	var runDir string
	var level slog.Level
	cmd := &cobra.Command{
		Use:   "keeper",
		Short: "Keep this node's FUSE block devices alive while its agent restarts",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return nodeagent.RunKeeper(cmd.Context(), runDir, newLog(level))
		},
	}
	logLevelFlag(cmd, &level)
	cmd.Flags().StringVar(&runDir, "run-dir", defaultRunDir, "the agent's run `folder`")
	requireFlags(cmd, "run-dir")
	return cmd
}
