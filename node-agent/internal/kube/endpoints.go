package kube

import (
	"context"
	"encoding/json"
	"fmt"
	"sync"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/internal/kubeapi"
)

func (c *Cluster) followEndpoints(ctx context.Context) {
	set := func(endpoints map[string][]byte) {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.endpoints = endpoints
		c.catalog.touch()
	}
	f := follower[*corev1.Secret]{
		api:     c.api,
		newList: func() client.ObjectList { return &corev1.SecretList{} },
		only:    []client.ListOption{client.InNamespace(c.Namespace), client.MatchingFields{"metadata.name": kubeapi.EndpointsSecret}},
		put:     func(secret *corev1.Secret) { set(secret.Data) },
		drop:    func(*corev1.Secret) { set(nil) },
		listed:  sync.OnceFunc(func() { close(c.catalog.endpointsKnown) }),
	}
	f.run(ctx, c.warner(ctx, "watch the endpoints"))
}

// Repository decodes how to reach a checkpoint repository.
func (c *Cluster) Repository(name string, config any) error {
	return c.endpoint(kubeapi.RepositoryKey(name), "CheckpointRepository "+name, config)
}

// Site decodes how to reach a remote site.
func (c *Cluster) Site(name string, config any) error {
	return c.endpoint(kubeapi.SiteKey(name), "RemoteSite "+name, config)
}

func (c *Cluster) endpoint(key, what string, config any) error {
	c.mu.Lock()
	text := c.endpoints[key]
	c.mu.Unlock()
	if text == nil {
		return fmt.Errorf("%s does not exist or is not set up yet", what)
	}
	return json.Unmarshal(text, config)
}
