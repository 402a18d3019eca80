// Sandbox runs a Godwit cluster on this machine. See docs/contributing.md.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/godwit-storage/godwit/internal/sandbox"
)

func main() {
	root := &cobra.Command{
		Use:               "sandbox",
		Short:             "Run etcd, kube-apiserver, the controller and agents on loopback, in one folder",
		SilenceErrors:     true,
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true},
		// Mistakes on the command line come before this, and so get the usage.
		PersistentPreRun: func(cmd *cobra.Command, _ []string) { cmd.SilenceUsage = true },
	}
	root.AddCommand(upCommand(), killCommand(), startCommand(), linkCommand(), relayCommand(), downCommand())
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := root.ExecuteContext(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "sandbox:", err)
		os.Exit(1)
	}
}

func upCommand() *cobra.Command {
	var shape sandbox.Shape
	cmd := &cobra.Command{
		Use:   "up DIR",
		Short: "Start a cluster, or resume the one in DIR, and return when it is ready",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if cmd.Flags().Changed("nodes") && shape.Nodes == 0 {
				return errors.New("0 nodes: a sandbox needs at least one")
			}
			programs, err := sandbox.SiblingPrograms()
			if err != nil {
				return err
			}
			s, err := sandbox.New(args[0], sandbox.Options{Programs: programs, Detach: true})
			if err != nil {
				return err
			}
			if err := s.Up(cmd.Context(), shape); err != nil {
				return err
			}
			fmt.Printf("The sandbox is ready.\n  kubeconfig  %s\n", s.Kubeconfig())
			for _, node := range s.Nodes() {
				fmt.Printf("  %-10s  %s\n", node, s.Socket(node))
			}
			return nil
		},
	}
	cmd.Flags().IntVar(&shape.Nodes, "nodes", 0, fmt.Sprintf("number of storage nodes (default %d, or as before)", sandbox.DefaultNodes))
	cmd.Flags().StringVar(&shape.Capacity, "capacity", "", fmt.Sprintf("size of each node's pool (default %s, or as before)", sandbox.DefaultCapacity))
	return cmd
}

func killCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "kill DIR NAME...",
		Short: "Send SIGKILL to node-N, controller, apiserver or etcd",
		Args:  cobra.MinimumNArgs(2),
		RunE: func(_ *cobra.Command, args []string) error {
			s, err := sandbox.Open(args[0], sandbox.Options{})
			if err != nil {
				return err
			}
			return s.Kill(args[1:]...)
		},
	}
}

func startCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "start DIR NAME...",
		Short: "Start node-N, controller, apiserver or etcd, and return when it is ready",
		Args:  cobra.MinimumNArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			programs, err := sandbox.SiblingPrograms()
			if err != nil {
				return err
			}
			s, err := sandbox.Open(args[0], sandbox.Options{Programs: programs, Detach: true})
			if err != nil {
				return err
			}
			return s.Start(cmd.Context(), args[1:]...)
		},
	}
}

func downCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "down DIR",
		Short: "Stop the cluster and keep its data",
		Args:  cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			s, err := sandbox.Open(args[0], sandbox.Options{})
			if err != nil {
				return err
			}
			return s.Down()
		},
	}
}
