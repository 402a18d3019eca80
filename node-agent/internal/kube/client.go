package kube

import "sigs.k8s.io/controller-runtime/pkg/client"

// API returns the client, for the CSI node service.
func (c *Cluster) API() client.WithWatch { return c.api }
