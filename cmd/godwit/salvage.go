//go:build linux

package main

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/godwit-storage/godwit/internal/sparse"
	"github.com/godwit-storage/godwit/internal/transfer"
	nodeagent "github.com/godwit-storage/godwit/node-agent"
)

func salvageCommand() *cobra.Command {
	var o nodeagent.Offline
	var force, live, quiet bool
	cmd := &cobra.Command{
		Use:   "salvage FOLDER... IMAGE",
		Short: "Read a copy's folder into a sparse raw image, with no cluster",
		Long: `Write what can be read of a volume as a sparse raw image, however damaged its
files are. FOLDER is an agent's data folder, or one copy in its volumes folder.
Nothing in it is changed. Of several copies the newest is read, and the others
fill its holes where they provably hold the same blocks.

If the image is not whole it is still written, each range that is lost or in
doubt is listed, and the exit code is 3.`,
		Example: "  godwit salvage /var/lib/godwit db.raw --volume team/db\n  godwit salvage /mnt/disk1 /mnt/disk2 db.raw --volume team/db -o json >db.json",
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) < 2 || slices.Contains(args, "") {
				return fmt.Errorf("name what to read and the image to write: %s", cmd.UseLine())
			}
			return checkImagePath(args[len(args)-1], args[:len(args)-1])
		},
	}
	out := outputFlag(cmd)
	offlineFlags(cmd, &o)
	quietFlag(cmd, &quiet)
	cmd.Flags().BoolVarP(&force, "force", "f", false, "replace IMAGE if it exists")
	cmd.Flags().BoolVar(&live, "live", false, "read a folder that a running agent has; what it changes meanwhile looks like damage")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		path := args[len(args)-1]
		file, err := transfer.CreateFile(path, force)
		if err != nil {
			return err
		}
		defer file.Close()
		p := newProgress(cmd.ErrOrStderr(), quiet)
		defer p.end()
		o.Folders, o.Progress = args[:len(args)-1], p.step("Salvaging")
		result, err := nodeagent.Salvage(cmd.Context(), o, live, func(offset int64, data []byte) error {
			return file.Write(&sparse.Batch{Extents: []sparse.Extent{{Offset: offset, Data: data}}})
		})
		if err == nil {
			err = file.Commit(result.SizeBytes)
		}
		if p.end(); err != nil {
			return err
		}
		if err := out.print(cmd.OutOrStdout(), result, func(w io.Writer) { printSalvaged(w, result, path) }); err != nil {
			return err
		}
		if !result.Whole() {
			return withExit(exitFound, fmt.Errorf("%s is written, and is not whole: check its file system before you trust it", path))
		}
		if result.MaybeOld {
			return withExit(exitFound, fmt.Errorf("%s is written and whole, but may be older than the copy that could not be used", path))
		}
		return nil
	}
	return cmd
}

// checkImagePath keeps the image out of the folders that are read.
func checkImagePath(path string, folders []string) error {
	if info, err := os.Lstat(path); path == "-" || err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file: the last argument is the image to write", path)
	}
	parent, err := filepath.Abs(filepath.Dir(path))
	if err == nil {
		parent, err = filepath.EvalSymlinks(parent)
	}
	if err != nil {
		return fmt.Errorf("the image's folder: %w", err)
	}
	for _, folder := range folders {
		read, err := os.Stat(folder)
		for dir := parent; err == nil && dir != "/"; dir = filepath.Dir(dir) {
			if info, err := os.Stat(dir); err == nil && os.SameFile(info, read) {
				return fmt.Errorf("%s is in %s, which must not change: write it elsewhere, best on another disk", path, folder)
			}
		}
	}
	return nil
}

// printSalvaged ends with the summary, since the ranges may fill many screens.
func printSalvaged(w io.Writer, r nodeagent.Salvaged, path string) {
	if len(r.Ranges) > 0 {
		rows := [][]string{{"OFFSET", "LENGTH", "FAULT"}}
		for _, doubt := range r.Ranges {
			rows = append(rows, []string{fmt.Sprint(doubt.Offset), fmt.Sprint(doubt.Length), string(doubt.Fault)})
		}
		table(w, rows)
		fmt.Fprintln(w)
	}
	fmt.Fprintf(w, "Wrote %s at position %s to %s (%s, with %s of data): %s.\n  From: %s\n",
		cmp.Or(r.Volume, r.VolumeID), positionOfCopy(r.Copy), path, inUnits(r.SizeBytes), inUnits(r.DataBytes), r.State, r.Folder)
	for _, other := range r.Others {
		fmt.Fprintf(w, "  Also from: %s (%s)\n", other.Folder, cmp.Or(other.Error, inUnits(other.FilledBytes)))
	}
	printFindings(w, r.Copy)
}
