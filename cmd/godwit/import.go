package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/godwit-storage/godwit/internal/imagefile"
)

func importCommand() *cobra.Command {
	var shared transferFlags
	var raw bool
	var replicas int32
	cmd := &cobra.Command{
		Use:   "import FILE VOLUME",
		Short: "Load a disk image into a volume",
		Long: `Load a disk image into a volume that is not in use, over what it holds. A volume
that does not exist is created at the image's size.

FILE is raw, qcow2, or raw inside gzip, xz or zstd. With - as FILE, the image comes
from standard input, which cannot be a pipe if it is qcow2.`,
		Example: "  godwit import debian.qcow2 root\n  godwit import - logs < logs.raw.zst",
		RunE: func(cmd *cobra.Command, args []string) error {
			p := newProgress(cmd.ErrOrStderr(), shared.quiet)
			defer p.end()
			c, err := shared.connect(p, "Importing")
			if err != nil {
				return err
			}
			path, volume, file := args[0], args[1], os.Stdin
			if path == "-" {
				path = "standard input"
			} else if file, err = os.Open(path); err != nil {
				return err
			}
			defer file.Close()
			image, err := imagefile.Open(cmd.Context(), file, imagefile.Options{Raw: raw, Checking: p.step("Checking")})
			if err != nil {
				return fmt.Errorf("read %s: %w", path, err)
			}
			size, err := c.Import(cmd.Context(), image, volume, replicas)
			if err != nil {
				return fmt.Errorf("import into %s: %w", volume, err)
			}
			if p.end(); !shared.quiet {
				fmt.Fprintf(cmd.OutOrStdout(), "Imported %s (%s, %s) into %s.\n", path, image.Format, inUnits(size), volume)
			}
			return nil
		},
	}
	shared.add(cmd)
	cmd.ValidArgsFunction = byPosition(nil, shared.cluster.volumeNames)
	cmd.Flags().Int32Var(&replicas, "replicas", 2, "`number` of copies of a volume that is created")
	cmd.Flags().BoolVar(&raw, "raw", false, "load the file's bytes as they are, even if they look like another format")
	return cmd
}
