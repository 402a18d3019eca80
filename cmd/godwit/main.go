// Command godwit is the controller, the node agent and the administrator's CLI.
// Under the name kubectl-godwit it is a plugin of kubectl, and under the name
// kubectl_complete-godwit it completes that plugin's command lines.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/godwit-storage/godwit/internal/kubeapi"
)

const (
	systemNamespace = kubeapi.DefaultNamespace
	defaultRunDir   = "/run/godwit"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// A second signal then ends the process at once.
	context.AfterFunc(ctx, stop)
	if err := invoked(os.Args[0], os.Args[1:]...).ExecuteContext(ctx); err != nil {
		fmt.Fprintln(os.Stderr, "godwit:", printable(err.Error(), '\n', '\t'))
		os.Exit(exitCode(err))
	}
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "godwit",
		Short: "Replicated block storage for KubeVirt",
		Long: `Replicated block storage for KubeVirt.

Exit codes: 0 done, 1 failed, 2 bad command line, 3 a check found something wrong,
4 timed out or interrupted.`,
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	clusterFlags(root)
	group(root, "Overview", statusCommand(), doctorCommand())
	group(root, "Checkpoint", checkpointCommand(), restoreCommand(), exportCommand(), importCommand())
	group(root, "Site", pairCommand(), unpairCommand(), mirrorCommand(), migrateCommand())
	group(root, "Repair", verifyCommand(), promoteCommand())
	hostCommands(root)
	root.AddCommand(versionCommand())
	visit(root, classifyErrors)
	return root
}

// invoked returns the command that the program's name asks for.
func invoked(program string, args ...string) *cobra.Command {
	root := rootCommand()
	switch filepath.Base(program) {
	case "kubectl_complete-godwit":
		args = append([]string{cobra.ShellCompRequestCmd}, args...)
		fallthrough
	case "kubectl-godwit":
		root.Annotations = map[string]string{cobra.CommandDisplayNameAnnotation: "kubectl godwit"}
		// kubectl's own script completes its plugins.
		root.CompletionOptions.DisableDefaultCmd = true
		visit(root, func(cmd *cobra.Command) {
			cmd.Example = strings.ReplaceAll(cmd.Example, "  godwit ", "  kubectl godwit ")
		})
	}
	// Given nil, cobra would read the process's arguments.
	root.SetArgs(append([]string{}, args...))
	return root
}

// group adds commands under a heading of the help.
func group(root *cobra.Command, name string, commands ...*cobra.Command) {
	if !root.ContainsGroup(name) {
		root.AddGroup(&cobra.Group{ID: name, Title: name + " Commands:"})
	}
	for _, cmd := range commands {
		cmd.GroupID = name
	}
	root.AddCommand(commands...)
}

// parentCommand only holds others. It has something to run, or cobra would
// answer an unknown subcommand with the help and success.
func parentCommand(name, short string, children ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short, Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() }}
	cmd.AddCommand(children...)
	return cmd
}

func visit(cmd *cobra.Command, do func(*cobra.Command)) {
	do(cmd)
	for _, child := range cmd.Commands() {
		visit(child, do)
	}
}
