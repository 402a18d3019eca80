// Command godwit is the controller, the node agent and the administrator's CLI.
package main

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/go-logr/logr"
	"github.com/spf13/cobra"
	"k8s.io/klog/v2"
	ctrllog "sigs.k8s.io/controller-runtime/pkg/log"
)

const (
	systemNamespace = "godwit-system"
	defaultRunDir   = "/run/godwit"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// A second signal then ends the process at once.
	context.AfterFunc(ctx, stop)
	if err := rootCommand().ExecuteContext(ctx); err != nil {
		fmt.Fprintln(os.Stderr, "godwit:", err)
		os.Exit(1)
	}
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "godwit",
		Short:         "Replicated block storage for KubeVirt",
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.AddCommand(agentCommand(), controllerCommand(), exportCommand(), importCommand(), keeperCommand(), mirrorCommand(), promoteCommand(), waitCommand())
	root.AddCommand(migrateCommand(), pairCommand(), unpairCommand())
	root.AddCommand(lockstepCommand())
	return root
}

func kubeconfigFlag(cmd *cobra.Command, path *string) {
	cmd.Flags().StringVar(path, "kubeconfig", "", "kubeconfig `file` (default $KUBECONFIG, ~/.kube/config, or the pod's service account)")
}

func logLevelFlag(cmd *cobra.Command, level *slog.Level) {
	cmd.Flags().TextVar(level, "log-level", slog.LevelInfo, "lowest `level` to log: debug, info, warn or error")
}

// newLog returns the process's logger, and sends the libraries' logs to it too.
func newLog(level slog.Level) *slog.Logger {
	log := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: level}))
	klog.SetSlogLogger(log)
	ctrllog.SetLogger(logr.FromSlogHandler(log.Handler()))
	return log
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
