package kube

import (
	"context"
	"maps"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
)

func (c *Cluster) followNodes(ctx context.Context) {
	addresses := map[string]string{}
	f := follower[*v1alpha1.StorageNode]{
		api:     c.api,
		newList: func() client.ObjectList { return &v1alpha1.StorageNodeList{} },
		put: func(node *v1alpha1.StorageNode) {
			if address := node.Status.Address; address != "" && address != addresses[node.Name] {
				addresses[node.Name] = address
				c.setAddresses(maps.Clone(addresses))
			}
			if node.Name == c.Node {
				c.setSelf(node)
			}
		},
		// The address stays: deleting a StorageNode must not cut off a working peer.
		drop: func(node *v1alpha1.StorageNode) {
			if node.Name == c.Node {
				c.setSelf(nil)
			}
		},
	}
	f.run(ctx, c.warner(ctx, "watch storage nodes"))
}

func (c *Cluster) setAddresses(addresses map[string]string) {
	c.mu.Lock()
	c.addresses = addresses
	c.mu.Unlock()
	c.engine.SetAddresses(addresses)
}

// AddressOf returns where a node's agent listens, or nothing if that is unknown.
func (c *Cluster) AddressOf(node string) string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.addresses[node]
}

func (c *Cluster) setSelf(node *v1alpha1.StorageNode) {
	c.mu.Lock()
	c.self = node
	c.mu.Unlock()
	select {
	case c.nodeChanged <- struct{}{}:
	default:
	}
}

func (c *Cluster) getSelf() *v1alpha1.StorageNode {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.self
}
