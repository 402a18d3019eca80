package kubeapi

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"

	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"
)

// Target says which cluster and namespace to use. For what it leaves empty it
// looks where kubectl does, and then for a pod's service account.
type Target struct {
	Kubeconfig, Context, Namespace string
}

func (t Target) loader() clientcmd.ClientConfig {
	rules := clientcmd.NewDefaultClientConfigLoadingRules()
	rules.ExplicitPath = t.Kubeconfig
	overrides := &clientcmd.ConfigOverrides{CurrentContext: t.Context}
	overrides.Context.Namespace = t.Namespace
	return clientcmd.NewNonInteractiveDeferredLoadingClientConfig(rules, overrides)
}

// Contexts returns the names of the kubeconfig's contexts.
func (t Target) Contexts() ([]string, error) {
	config, err := t.loader().RawConfig()
	return slices.Sorted(maps.Keys(config.Contexts)), err
}

// Load returns how to reach the cluster, and the namespace.
func (t Target) Load() (*rest.Config, string, error) {
	loader := t.loader()
	config, err := loader.ClientConfig()
	if clientcmd.IsEmptyConfig(err) {
		return nil, "", errors.New("no cluster is configured: give --kubeconfig, set KUBECONFIG, or choose a context")
	} else if err != nil {
		return nil, "", fmt.Errorf("load kubeconfig: %w", err)
	}
	namespace, _, err := loader.Namespace()
	if err != nil {
		return nil, "", fmt.Errorf("load kubeconfig: %w", err)
	}
	// When a node fails, every volume it led swaps at once. The client's limit of
	// five requests a second would queue them; the server does its own limiting.
	config.QPS = -1
	// client-go takes 45 s to give up a connection that has gone silent, and
	// offers no other way to shorten that.
	for _, name := range []string{"HTTP2_READ_IDLE_TIMEOUT_SECONDS", "HTTP2_PING_TIMEOUT_SECONDS"} {
		if os.Getenv(name) == "" {
			if err := os.Setenv(name, "4"); err != nil {
				return nil, "", fmt.Errorf("set %s: %w", name, err)
			}
		}
	}
	return config, namespace, nil
}

// LoadConfig loads the current context of the kubeconfig at path, which may be empty.
func LoadConfig(path string) (*rest.Config, string, error) { return Target{Kubeconfig: path}.Load() }
