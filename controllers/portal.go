package controllers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/client-go/rest"

	"github.com/godwit-storage/godwit/controllers/internal/portal"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/limits"
)

// +kubebuilder:rbac:groups=storage.godwit.io,resources=checkpointaccesses,verbs=get;list;watch
// +kubebuilder:rbac:groups=storage.godwit.io,resources=imagetransfers,verbs=get;list;watch;patch;delete
// +kubebuilder:rbac:groups=storage.godwit.io,resources=checkpointaccesses/status;imagetransfers/status,verbs=patch
// +kubebuilder:rbac:groups=storage.godwit.io,resources=volumecheckpoints,verbs=get;list;watch;create;delete

// PortalOptions configures the HTTPS port for guests, exports and imports.
type PortalOptions struct {
	// Address is the HOST:PORT to listen on, or empty for off.
	Address string
	// URL is https://HOST:PORT as guests reach it. It defaults to Address.
	URL string
	// Service, in the controller's namespace, has a port named https that leads to
	// Address. Without one, the API server's proxy is not used.
	Service string
}

func (o PortalOptions) url() string { return cmp.Or(o.URL, "https://"+o.Address) }

func servePortal(ctx context.Context, restConfig *rest.Config, o Options) error {
	if o.Portal.Address == "" {
		return nil
	}
	u, err := url.Parse(o.Portal.url())
	if err != nil || u.Hostname() == "" || u.Port() == "0" || net.ParseIP(u.Hostname()).IsUnspecified() || o.Portal.url() != "https://"+u.Host {
		return errors.Join(fmt.Errorf("guests cannot call %q: give --portal-url as https://HOST or https://HOST:PORT", o.Portal.url()), err)
	}
	api, err := kubeapi.NewClient(restConfig)
	if err != nil {
		return err
	}
	l, err := net.Listen("tcp", o.Portal.Address)
	if err != nil {
		return fmt.Errorf("serve the portal: %w", err)
	}
	return portal.Serve(ctx, limits.Listener(l, limits.MaxPortalConnections, o.Log), portal.Options{API: api, Namespace: o.Namespace, Host: u.Hostname(), Log: o.Log})
}

// portalAuthority returns what verifies the portal's certificate, or a refusal that says why nothing does.
func (t *term) portalAuthority(ctx context.Context) (string, error) {
	if t.Portal.Address == "" {
		return "", call.Refuse("PortalOff", "The controller serves no portal: set portal.enabled in the chart, or give it --portal-bind-address.")
	}
	secret, err := find[corev1.Secret](ctx, t.cached, t.Namespace, kubeapi.AuthoritySecret)
	if err != nil {
		return "", err
	}
	if secret == nil {
		return "", call.Refuse("NoAuthority", "The certificate authority is made once an agent has started.")
	}
	return string(secret.Data[kubeapi.BundleKey]), nil
}
