package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/godwit-storage/godwit/internal/transfer"
)

// transferFlags are those that export and import share.
type transferFlags struct {
	cluster *cluster
	quiet   bool
}

func (f *transferFlags) add(cmd *cobra.Command) {
	f.cluster = clusterFlags(cmd)
	quietFlag(cmd, &f.quiet)
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if len(args) != 2 || args[0] == "" || args[1] == "" {
			return fmt.Errorf("name what to copy and where to: %s", cmd.UseLine())
		}
		return nil
	}
}

// connect returns a client that shows its progress under the given verb.
func (f *transferFlags) connect(p *progress, verb string) (*transfer.Client, error) {
	config, namespace, err := f.cluster.config()
	if err != nil {
		return nil, err
	}
	c, err := transfer.NewClient(config, namespace)
	if err != nil {
		return nil, err
	}
	c.Progress, c.Note = p.step(verb), p.note
	return c, nil
}
