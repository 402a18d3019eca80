package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/godwit-storage/godwit/internal/doctor"
)

func doctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check a cluster or a node, before or after installing",
		Long: `Check what the chart needs of the cluster and, once Godwit is installed, all its
parts. It changes nothing, names the mend for each finding, and exits with 3 if a
check fails.`,
		Example: "  godwit doctor\n  godwit doctor -n storage -o json",
		Args:    cobra.NoArgs,
	}
	cluster, out := clusterFlags(cmd), outputFlag(cmd)
	cmd.Flag("namespace").Usage = "Godwit's own `namespace` (default the controller's, or " + systemNamespace + ")"
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		config, _, err := cluster.config()
		if err != nil {
			return err
		}
		config.Timeout = requestTimeout
		report, err := doctor.Cluster(cmd.Context(), config, cluster.Namespace, cluster.shell(cmd))
		if err != nil {
			return err
		}
		return showDiagnosis(cmd, out, report)
	}
	cmd.AddCommand(doctorNodeCommand())
	return cmd
}

func showDiagnosis(cmd *cobra.Command, out *output, report *doctor.Report) error {
	err := out.print(cmd.OutOrStdout(), report, func(w io.Writer) {
		const row = "%-9s %-15s %s\n"
		fmt.Fprintf(w, row, "RESULT", "CHECK", "DETAIL")
		for _, f := range report.Findings {
			fmt.Fprintf(w, row, f.Result, f.Check, printable(f.Detail))
			if f.Mend != "" {
				fmt.Fprintf(w, row, "", "", "Mend: "+printable(f.Mend))
			}
		}
	})
	if err != nil {
		return err
	}
	return found(report.Failures(), "failure")
}
