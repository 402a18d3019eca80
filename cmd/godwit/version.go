package main

import (
	"context"
	"fmt"
	"io"
	"maps"
	"runtime"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/godwit-storage/godwit/internal/status"
	"github.com/godwit-storage/godwit/internal/version"
)

const versionTimeout = 5 * time.Second

// versions is what godwit version prints. Scripts rely on its JSON names.
type versions struct {
	Client   string           `json:"client"`
	Go       string           `json:"go"`
	Platform string           `json:"platform"`
	Cluster  *status.Releases `json:"cluster,omitempty"`
}

func versionCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:               "version",
		Short:             "Print this program's release, and the cluster's if it can be reached",
		Example:           "  godwit version\n  godwit version --client -o json",
		Args:              cobra.NoArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	cluster, out := clusterFlags(cmd), outputFlag(cmd)
	alone := cmd.Flags().Bool("client", false, "do not ask the cluster")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		v := versions{Client: version.String(), Go: runtime.Version(), Platform: runtime.GOOS + "/" + runtime.GOARCH}
		if !*alone {
			api, _, err := cluster.connect()
			if err == nil {
				ctx, cancel := context.WithTimeout(cmd.Context(), versionTimeout)
				defer cancel()
				v.Cluster, err = status.ReadReleases(ctx, api)
			}
			if err != nil {
				defer noter(cmd)(fmt.Sprintf("The cluster's release is not known: %v", err))
			}
		}
		return out.print(cmd.OutOrStdout(), v, v.show)
	}
	return cmd
}

func (v versions) show(w io.Writer) {
	fmt.Fprintf(w, "Client: %s (%s, %s)\n", v.Client, v.Go, v.Platform)
	if v.Cluster == nil {
		return
	}
	for _, image := range v.Cluster.ControllerImages {
		fmt.Fprintf(w, "Controller: %s\n", image)
	}
	for _, release := range slices.Sorted(maps.Keys(v.Cluster.Agents)) {
		fmt.Fprintf(w, "Agents: %s (%s)\n", release, counted(len(v.Cluster.Agents[release]), "node"))
	}
}
