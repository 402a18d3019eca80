package main

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/godwit-storage/godwit/internal/status"
)

func statusCommand() *cobra.Command {
	return reportCommand(status.Query{}, &cobra.Command{
		Use:   "status [VOLUME]",
		Short: "Show volumes, their copies and the nodes, and the next thing to do",
		Long: `Show volumes, their copies and lag, and the nodes' space. For all that is not well,
checkpoints and migrations included, it gives the next thing to do. It exits with 3
if there is a problem that will not pass by itself.`,
		Example: "  godwit status\n  godwit status db -n prod\n  godwit status -A -o json",
	})
}

func mirrorStatusCommand() *cobra.Command {
	return reportCommand(status.Query{Mirrors: true}, &cobra.Command{
		Use:     "status [VOLUME]",
		Short:   "Show how far each mirror is behind",
		Example: "  godwit mirror status -A",
	})
}

func reportCommand(q status.Query, cmd *cobra.Command) *cobra.Command {
	cluster, out := clusterFlags(cmd), outputFlag(cmd, "wide")
	cluster.allNamespacesFlag(cmd)
	cmd.ValidArgsFunction = first(cluster.volumeNames)
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 && cluster.allNamespaces {
			return errors.New("a volume is named within one namespace: use -n, not -A")
		}
		return atMostOneName("volume")(cmd, args)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		api, namespace, err := cluster.connect()
		if err != nil {
			return err
		}
		q.Namespace, q.Volume, q.Shell = namespace, strings.Join(args, ""), cluster.shell(cmd)
		report, err := status.Read(cmd.Context(), api, q)
		if err != nil {
			return err
		}
		err = out.print(cmd.OutOrStdout(), report, func(w io.Writer) {
			switch {
			case len(report.Volumes) > 0:
			case q.Mirrors:
				noneFound(cmd, "mirrors", namespace)
			default:
				noneFound(cmd, "volumes", namespace)
			}
			showReport(w, report, q, layout{namespaces: cluster.allNamespaces, wide: out.wide()})
		})
		if err != nil {
			return err
		}
		return found(report.Problems(), "problem")
	}
	return cmd
}

func showReport(w io.Writer, report *status.Report, q status.Query, l layout) {
	gap := ""
	section := func(show func()) {
		fmt.Fprint(w, gap)
		gap = "\n"
		show()
	}
	tables := [][][]string{volumeRows(report.Volumes, l), nil, nodeRows(report.Nodes, l)}
	if q.Mirrors {
		tables = [][][]string{mirrorRows(report.Volumes, l)}
	} else if q.Volume != "" {
		tables[1] = copyRows(report.Volumes[0])
	}
	for _, rows := range tables {
		if len(rows) > 1 {
			section(func() { table(w, rows) })
		}
	}
	for _, f := range report.Findings {
		section(func() { showFinding(w, f, l) })
	}
	if len(report.Forbidden) > 0 {
		section(func() {
			fmt.Fprintf(w, "Left out, since you may not list them: %s.\n", strings.Join(report.Forbidden, ", "))
		})
	}
}

func showFinding(w io.Writer, f status.Finding, l layout) {
	where := ""
	if l.namespaces && f.Namespace != "" {
		where = " in " + f.Namespace
	}
	fmt.Fprintf(w, "%s: %s/%s%s (%s)\n  %s\n  Next: %s\n", f.Severity, strings.ToLower(f.Kind), f.Name, where, f.Reason, printable(f.Message), f.Advice)
	for _, command := range f.Commands {
		fmt.Fprintf(w, "    %s\n", printable(command))
	}
}

func volumeRows(volumes []status.Volume, l layout) [][]string {
	rows := [][]string{l.row("NAMESPACE", []string{"VOLUME", "STATE", "SIZE", "IN-SYNC", "PRIMARY", "MIRROR", "LAG"}, "NODES", "USED-BY")}
	for _, v := range volumes {
		var nodes []string
		for _, c := range v.Copies {
			nodes = append(nodes, c.Node)
		}
		site, lag := "", ""
		if v.Mirror != nil {
			site, lag = v.Mirror.Site, lagTime(v.Mirror)
		}
		rows = append(rows, l.row(v.Namespace, []string{v.Name, v.State, inCell(v.SizeBytes), fmt.Sprintf("%d/%d", v.InSync, v.Replicas), v.Primary, site, lag},
			strings.Join(nodes, ","), strings.Join(v.UsedBy, ",")))
	}
	return rows
}

func copyRows(v status.Volume) [][]string {
	rows := [][]string{{"COPY", "ROLE", "STATE", "FAULT"}}
	for _, c := range v.Copies {
		role := "Backup"
		if c.Node == v.Primary {
			role = "Primary"
		}
		rows = append(rows, []string{c.Node, role, string(c.State), c.Fault})
	}
	return rows
}

func nodeRows(nodes []status.Node, l layout) [][]string {
	l.namespaces = false
	rows := [][]string{l.row("", []string{"NODE", "STATE", "USED", "FREE", "CAPACITY"}, "ZONE", "ADDRESS", "VERSION")}
	for _, n := range nodes {
		rows = append(rows, l.row("", []string{n.Name, n.State, inCell(n.UsedBytes), inCell(n.FreeBytes), inCell(n.CapacityBytes)}, n.Zone, n.Address, n.Version))
	}
	return rows
}

func mirrorRows(volumes []status.Volume, l layout) [][]string {
	rows := [][]string{l.row("NAMESPACE", []string{"VOLUME", "SITE", "ROLE", "STATE", "LAG", "UNSENT"}, "CONSISTENT")}
	for _, v := range volumes {
		m, unsent := v.Mirror, ""
		if m.LagBytes != nil {
			unsent = inCell(*m.LagBytes)
		}
		rows = append(rows, l.row(v.Namespace, []string{v.Name, m.Site, string(m.Role), m.State, lagTime(m), unsent}, fmt.Sprint(m.Consistent)))
	}
	return rows
}

func lagTime(m *status.Mirror) string {
	if m.LagSeconds == nil {
		return ""
	}
	return (time.Duration(*m.LagSeconds) * time.Second).String()
}
