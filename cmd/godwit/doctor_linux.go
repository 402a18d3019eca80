package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/godwit-storage/godwit/internal/doctor"
)

func doctorNodeCommand() *cobra.Command {
	var node doctor.Node
	frontEnds := []string{"auto", "nbd", "fuse"}
	cmd := &cobra.Command{
		Use:   "node",
		Short: "Check this host: its kernel, folders, LVM and multipath",
		Long: `Check the host's kernel, the folders that the chart names, and that LVM and multipathd
leave the guests' disks alone. It needs no cluster. Run it as root. In the agent's
pod, it skips the checks that need the host's /etc.`,
		Example: "  godwit doctor node --data-dir /srv/godwit\n  godwit doctor node --root /host",
		Args: func(cmd *cobra.Command, args []string) error {
			if !slices.Contains(frontEnds, node.FrontEnd) {
				return fmt.Errorf("--front-end %q: write auto, nbd or fuse", node.FrontEnd)
			}
			for _, folder := range []string{node.DataDir, node.KubeletDir, node.RunDir} {
				if !filepath.IsAbs(folder) {
					return fmt.Errorf("the folder %q must be absolute, as the host names it", folder)
				}
			}
			return cobra.NoArgs(cmd, args)
		},
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	out, flags := outputFlag(cmd), cmd.Flags()
	flags.StringVar(&node.Root, "root", "/", "`folder` at which the host's file system is mounted")
	flags.StringVar(&node.DataDir, "data-dir", "/var/lib/godwit", "the `folder` in the chart's nodes.dataDir")
	flags.StringVar(&node.KubeletDir, "kubelet-dir", "/var/lib/kubelet", "the `folder` in the chart's nodes.kubeletDir")
	flags.StringVar(&node.RunDir, "run-dir", defaultRunDir, "the `folder` in the chart's nodes.runDir")
	flags.StringVar(&node.FrontEnd, "front-end", "auto", "the `kind` in the chart's agent.frontEnd: auto, nbd or fuse")
	completeFlag(cmd, "front-end", cobra.FixedCompletions(frontEnds, cobra.ShellCompDirectiveNoFileComp))
	requireFlags(cmd, "root")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		// The kubelet gives every container this variable.
		node.InPod = os.Getenv("KUBERNETES_SERVICE_HOST") != "" && !flags.Changed("root")
		report, err := node.Check()
		if err != nil {
			return err
		}
		return showDiagnosis(cmd, out, report)
	}
	return cmd
}
