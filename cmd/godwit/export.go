package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/godwit-storage/godwit/internal/transfer"
)

func exportCommand() *cobra.Command {
	var shared transferFlags
	var volume string
	var force bool
	cmd := &cobra.Command{
		Use:   "export CHECKPOINT FILE",
		Short: "Write one volume of a checkpoint as a sparse raw image",
		Long: `Write one volume of a Ready checkpoint as a sparse raw image. FILE appears only
once it is whole. With - as FILE, the image goes to standard output.`,
		Example: "  godwit export nightly db.raw\n  godwit export nightly - --volume logs | zstd -o logs.raw.zst",
		RunE: func(cmd *cobra.Command, args []string) error {
			p := newProgress(cmd.ErrOrStderr(), shared.quiet)
			defer p.end()
			c, err := shared.connect(p, "Exporting")
			if err != nil {
				return err
			}
			checkpoint, path := args[0], args[1]
			write, commit := transfer.Expand(cmd.OutOrStdout()), func(int64) error { return nil }
			if path != "-" {
				file, err := transfer.CreateFile(path, force)
				if err != nil {
					return err
				}
				defer file.Close()
				write, commit = file.Write, file.Commit
			} else if term.IsTerminal(int(os.Stdout.Fd())) {
				return errors.New("standard output is a terminal: redirect it, or name a file")
			}
			size, err := c.Export(cmd.Context(), checkpoint, volume, write)
			if err == nil {
				err = commit(size)
			}
			if err != nil {
				return fmt.Errorf("export %s: %w", checkpoint, err)
			}
			if p.end(); path != "-" && !shared.quiet {
				fmt.Fprintf(cmd.OutOrStdout(), "Exported %s to %s (%s).\n", checkpoint, path, inUnits(size))
			}
			return nil
		},
	}
	shared.add(cmd)
	cmd.ValidArgsFunction = byPosition(shared.cluster.checkpointNames, nil)
	cmd.Flags().StringVar(&volume, "volume", "", "which `volume`, if the checkpoint has several")
	cmd.Flags().BoolVarP(&force, "force", "f", false, "replace FILE if it exists")
	return cmd
}
