package main

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	utilruntime "k8s.io/apimachinery/pkg/util/runtime"
	kubevirtv1 "kubevirt.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
)

// completionTimeout bounds how long a shell hangs on a cluster that does not answer.
const completionTimeout = 5 * time.Second

func completeFlag(cmd *cobra.Command, flag string, complete cobra.CompletionFunc) {
	utilruntime.Must(cmd.RegisterFlagCompletionFunc(flag, complete))
}

// first completes the first argument, and no other.
func first(complete cobra.CompletionFunc) cobra.CompletionFunc {
	return byPosition(complete)
}

// byPosition completes each argument with its own function. Nil stands for a file.
func byPosition(completions ...cobra.CompletionFunc) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, prefix string) ([]string, cobra.ShellCompDirective) {
		switch {
		case len(args) >= len(completions):
			return nil, cobra.ShellCompDirectiveNoFileComp
		case completions[len(args)] == nil:
			return nil, cobra.ShellCompDirectiveDefault
		}
		return completions[len(args)](cmd, args, prefix)
	}
}

// each completes any number of arguments, and offers none twice.
func each(complete cobra.CompletionFunc) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, prefix string) ([]string, cobra.ShellCompDirective) {
		names, directive := complete(cmd, args, prefix)
		return slices.DeleteFunc(names, func(name string) bool { return slices.Contains(args, name) }), directive
	}
}

func (c *cluster) volumeNames(cmd *cobra.Command, _ []string, prefix string) ([]string, cobra.ShellCompDirective) {
	return c.names(cmd, &v1alpha1.ReplicatedVolumeList{}, prefix)
}

func (c *cluster) checkpointNames(cmd *cobra.Command, _ []string, prefix string) ([]string, cobra.ShellCompDirective) {
	return c.names(cmd, &v1alpha1.VolumeCheckpointList{}, prefix)
}

func (c *cluster) siteNames(cmd *cobra.Command, _ []string, prefix string) ([]string, cobra.ShellCompDirective) {
	return c.names(cmd, &v1alpha1.RemoteSiteList{}, prefix)
}

func (c *cluster) nodeNames(cmd *cobra.Command, _ []string, prefix string) ([]string, cobra.ShellCompDirective) {
	return c.names(cmd, &v1alpha1.StorageNodeList{}, prefix)
}

func (c *cluster) repositoryNames(cmd *cobra.Command, _ []string, prefix string) ([]string, cobra.ShellCompDirective) {
	return c.names(cmd, &v1alpha1.CheckpointRepositoryList{}, prefix)
}

func (c *cluster) machineNames(cmd *cobra.Command, _ []string, prefix string) ([]string, cobra.ShellCompDirective) {
	return c.names(cmd, &kubevirtv1.VirtualMachineList{}, prefix)
}

func (c *cluster) namespaceNames(cmd *cobra.Command, _ []string, prefix string) ([]string, cobra.ShellCompDirective) {
	return c.names(cmd, &corev1.NamespaceList{}, prefix)
}

func (c *cluster) contextNames(_ *cobra.Command, _ []string, prefix string) ([]string, cobra.ShellCompDirective) {
	names, err := c.Contexts()
	return offer(names, prefix, err)
}

func (c *cluster) names(cmd *cobra.Command, list client.ObjectList, prefix string) ([]string, cobra.ShellCompDirective) {
	api, namespace, err := c.connect()
	if err != nil {
		return offer(nil, prefix, err)
	}
	ctx, cancel := context.WithTimeout(cmd.Context(), completionTimeout)
	defer cancel()
	if err := api.List(ctx, list, client.InNamespace(namespace)); err != nil {
		return offer(nil, prefix, err)
	}
	var names []string
	err = meta.EachListItem(list, func(item runtime.Object) error {
		names = append(names, item.(metav1.Object).GetName())
		return nil
	})
	return offer(names, prefix, err)
}

func offer(names []string, prefix string, err error) ([]string, cobra.ShellCompDirective) {
	if err != nil {
		cobra.CompDebugln(err.Error(), false)
	}
	names = slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, prefix) })
	return slices.Compact(slices.Sorted(slices.Values(names))), cobra.ShellCompDirectiveNoFileComp
}
