package controllers

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net"
	"time"

	corev1 "k8s.io/api/core/v1"

	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/site"
)

const askSiteTimeout = 20 * time.Second

// askSite makes a request that answerSite serves in another cluster. connected, if
// not nil, runs before the request can have any effect.
func askSite[In any](ctx context.Context, t *term, namespace, name string, stream call.Stream[In], in In, connected func() error) error {
	ctx, cancel := context.WithTimeout(ctx, askSiteTimeout)
	defer cancel()
	conn, err := t.dialSite(ctx, namespace, name)
	if err != nil {
		return err
	}
	defer conn.Close()
	if connected != nil {
		if err := connected(); err != nil {
			return err
		}
	}
	if _, err = stream.OpenOn(ctx, conn, in); err != nil {
		// With no reason it is a passing fault of the link or of the far API server.
		return call.Refuse(cmp.Or(call.Word(call.Reason(err)), site.ReasonUnreachable), "at site %s: %.1900s", name, err)
	}
	return nil
}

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
