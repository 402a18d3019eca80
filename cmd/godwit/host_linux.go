package main

import "github.com/spf13/cobra"

// hostCommands adds the commands that work only on Linux.
func hostCommands(root *cobra.Command) {
	group(root, "Repair", inspectCommand(), salvageCommand())
	group(root, "Server", controllerCommand(), agentCommand(), keeperCommand(), lockstepCommand(), waitCommand())
}
