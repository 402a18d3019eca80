//go:build linux

package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	nodeagent "github.com/godwit-storage/godwit/node-agent"
)

func inspectCommand() *cobra.Command {
	var o nodeagent.Offline
	var verify, quiet bool
	cmd := &cobra.Command{
		Use:   "inspect FOLDER...",
		Short: "Describe the copies in a node's data folder, with no cluster",
		Long: `Say which volume each copy is of, where it stands, whether it is whole, and which
of a volume's copies is the newest. FOLDER is an agent's data folder, or one copy
in its volumes folder. Nothing in it is changed.

The exit code is 3 unless every copy is whole and undamaged.`,
		Example: "  godwit inspect /var/lib/godwit\n  godwit inspect /mnt/disk1 /mnt/disk2 --volume team/db --verify",
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 || slices.Contains(args, "") {
				return fmt.Errorf("name a data folder, or a copy in one: %s", cmd.UseLine())
			}
			return nil
		},
	}
	out := outputFlag(cmd, "wide")
	offlineFlags(cmd, &o)
	quietFlag(cmd, &quiet)
	cmd.Flags().BoolVar(&verify, "verify", false, "read all data and check its checksums, and not only the maps")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		p := newProgress(cmd.ErrOrStderr(), quiet || !verify)
		defer p.end()
		report := p.phases()
		o.Folders, o.Progress = args, func(done, total int64) { report("Verifying", done, total, "") }
		copies, err := nodeagent.Inspect(cmd.Context(), o, verify)
		if p.end(); err != nil {
			return err
		}
		list := struct {
			Copies []nodeagent.Copy `json:"copies"`
		}{copies}
		if err := out.print(cmd.OutOrStdout(), list, func(w io.Writer) { printCopies(w, copies, out.wide()) }); err != nil {
			return err
		}
		if slices.ContainsFunc(copies, func(c nodeagent.Copy) bool { return !c.Whole() || len(c.Damage) > 0 }) {
			return withExit(exitFound, errors.New("not every copy is whole and undamaged"))
		}
		return nil
	}
	return cmd
}

func offlineFlags(cmd *cobra.Command, o *nodeagent.Offline) {
	cmd.Flags().StringVar(&o.Volume, "volume", "", "only the copies of this `volume`, as NAMESPACE/NAME or its ID")
}

func printCopies(w io.Writer, copies []nodeagent.Copy, wide bool) {
	rows := [][]string{{"VOLUME", "NODE", "SIZE", "DATA", "POSITION", "STATE", "NEWEST", "FOLDER"}}
	if wide {
		rows[0] = append(rows[0], "ON-DISK", "REPLICA", "SUSPECT", "LOG-FORMAT", "REPLICA-FORMAT")
	}
	for _, c := range copies {
		row := []string{c.Volume, c.Node, inUnits(c.SizeBytes), inUnits(c.DataBytes), positionOfCopy(c), string(c.State), fmt.Sprint(c.Newest), c.Folder}
		if wide {
			row = append(row, inUnits(c.DiskBytes), c.ReplicaID, fmt.Sprint(c.Suspect), fmt.Sprint(c.LogFormat), fmt.Sprint(c.ReplicaFormat))
		}
		rows = append(rows, row)
	}
	table(w, rows)
	for _, c := range copies {
		if len(c.Damage)+len(c.Warnings)+len(c.Ranges)+len(c.Source) > 0 {
			fmt.Fprintf(w, "\n%s in %s:\n", cmp.Or(c.Volume, "The copy"), c.Folder)
			printFindings(w, c)
		}
	}
}

func positionOfCopy(c nodeagent.Copy) string { return fmt.Sprintf("%d/%d", c.Epoch, c.Sequence) }

// printFindings says what is wrong with a copy, and how much of it each fault touches.
func printFindings(w io.Writer, c nodeagent.Copy) {
	for _, text := range c.Damage {
		fmt.Fprintln(w, "  Damage:", printable(text))
	}
	for _, text := range c.Warnings {
		fmt.Fprintln(w, "  Warning:", printable(text))
	}
	if len(c.Source) > 0 {
		fmt.Fprintln(w, "  Source:", printable(string(c.Source)))
	}
	for _, total := range c.Totals() {
		fmt.Fprintf(w, "  %s: %s %s\n", total.Fault, inUnits(total.Length), total.Fault.Meaning())
	}
}
