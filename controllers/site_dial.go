package controllers

import (
	"context"
	"encoding/json"
	"fmt"
	"net"

	corev1 "k8s.io/api/core/v1"

	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/site"
)

// dialSite connects to another cluster's gateway for one call on behalf of a
// namespace. It goes by what the agents were told, and shows their certificate.
func (t *term) dialSite(ctx context.Context, namespace, name string) (net.Conn, error) {
	endpoints, err := find[corev1.Secret](ctx, t.live, t.Namespace, kubeapi.EndpointsSecret)
	if err != nil {
		return nil, err
	}
	if endpoints == nil || endpoints.Data[kubeapi.SiteKey(name)] == nil {
		return nil, call.Refuse("SiteNotFound", "there is no RemoteSite %s: pair with it, or name another site", name)
	}
	var config site.Config
	switch err := json.Unmarshal(endpoints.Data[kubeapi.SiteKey(name)], &config); {
	case err != nil:
		return nil, fmt.Errorf("read how to reach site %s: %w", name, err)
	case config.NBD != nil:
		return nil, call.Refuse("NotACluster", "site %s is a plain NBD target: name a cluster that runs Godwit", name)
	case !config.Allows(namespace):
		return nil, call.Refuse(site.ReasonNamespaceNotAllowed, "namespace %s may not use site %s: add it to spec.namespaces of the RemoteSite in this cluster", namespace, name)
	}
	return site.Dial(ctx, config)
}
