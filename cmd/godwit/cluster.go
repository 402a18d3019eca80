package main

import (
	"time"

	"github.com/spf13/cobra"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/status"
)

const requestTimeout = 30 * time.Second

// cluster holds the flags that say where a command acts, as kubectl's do.
type cluster struct {
	kubeapi.Target
	allNamespaces bool
}

// clusterFlags gives cmd the flags. They are not inherited, so that a command
// which has no use for them refuses them. They may still stand before its name.
func clusterFlags(cmd *cobra.Command) *cluster {
	c := &cluster{}
	kubeconfigFlag(cmd, &c.Kubeconfig)
	cmd.Flags().StringVar(&c.Context, "context", "", "`name` of the kubeconfig's context (default the current one)")
	cmd.Flags().StringVarP(&c.Namespace, "namespace", "n", "", "the `namespace` (default the context's)")
	completeFlag(cmd, "context", c.contextNames)
	completeFlag(cmd, "namespace", c.namespaceNames)
	return c
}

func kubeconfigFlag(cmd *cobra.Command, path *string) {
	cmd.Flags().StringVar(path, "kubeconfig", "", "kubeconfig `file` (default $KUBECONFIG, ~/.kube/config, or the pod's service account)")
}

func (c *cluster) allNamespacesFlag(cmd *cobra.Command) {
	cmd.Flags().BoolVarP(&c.allNamespaces, "all-namespaces", "A", false, "look in every namespace")
}

// config also returns the namespace to act in, which is empty for all.
func (c *cluster) config() (*rest.Config, string, error) {
	config, namespace, err := c.Load()
	if c.allNamespaces {
		namespace = ""
	}
	return config, namespace, err
}

// connect also returns the namespace to act in, which is empty for all.
func (c *cluster) connect() (client.WithWatch, string, error) {
	config, namespace, err := c.config()
	if err != nil {
		return nil, "", err
	}
	config.Timeout = requestTimeout
	api, err := kubeapi.NewClient(config)
	return api, namespace, err
}

// onVolume makes cmd a command that takes the name of one volume.
func onVolume(cmd *cobra.Command, run func(api client.Client, volume client.ObjectKey) error) *cluster {
	c := clusterFlags(cmd)
	cmd.Args, cmd.ValidArgsFunction = oneName("volume"), first(c.volumeNames)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		api, namespace, err := c.connect()
		if err != nil {
			return err
		}
		return run(api, client.ObjectKey{Namespace: namespace, Name: args[0]})
	}
	return c
}

// shell says how to write a command that reaches the same cluster.
func (c *cluster) shell(cmd *cobra.Command) status.Shell {
	shell := status.Shell{Godwit: cmd.Root().DisplayName()}
	if c.Kubeconfig != "" {
		shell.Flags = append(shell.Flags, "--kubeconfig="+c.Kubeconfig)
	}
	if c.Context != "" {
		shell.Flags = append(shell.Flags, "--context="+c.Context)
	}
	return shell
}
