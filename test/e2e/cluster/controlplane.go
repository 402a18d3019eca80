package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"k8s.io/client-go/util/cert"
	"k8s.io/client-go/util/keyutil"

	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/sandbox/netns"
)

// These addresses exist only in the cluster's namespaces, which have no route
// out. The API server listens on the address of its own Service, so pods reach
// it with no kube-proxy.
const (
	nodeNetwork    = "10.213.0."
	gateway        = nodeNetwork + "254"
	serviceNetwork = "10.213.255.0/24"
	apiAddress     = "10.213.255.1"
	etcdURL        = "http://127.0.0.1:2379"
)

const kubeconfig = `apiVersion: v1
kind: Config
current-context: e2e
contexts: [{name: e2e, context: {cluster: e2e, user: e2e}}]
clusters: [{name: e2e, cluster: {server: "https://` + apiAddress + `", certificate-authority: %q}}]
users: [{name: e2e, user: {token: %q}}]
`

func (c *cluster) startControlPlane(ctx context.Context) error {
	err := netns.Configure(os.Getpid(), `link set lo up
		link add nodes type bridge
		address add `+gateway+`/24 dev nodes
		address add `+apiAddress+`/32 dev nodes
		link set nodes up`)
	if err != nil {
		return err
	}
	if err := c.writeCredentials(); err != nil {
		return err
	}
	start := func(name string, args ...string) error {
		return c.start(name, exec.Command(filepath.Join(c.bin, name), args...))
	}
	err = errors.Join(
		start("etcd", "--data-dir", c.Path("etcd"), "--listen-client-urls", etcdURL, "--advertise-client-urls", etcdURL,
			"--heartbeat-interval", "20", "--election-timeout", "200", "--unsafe-no-fsync", "--log-level", "warn"),
		start("kube-apiserver", "--etcd-servers", etcdURL, "--cert-dir", c.Path(),
			"--bind-address", apiAddress, "--advertise-address", gateway, "--secure-port", "443",
			"--service-cluster-ip-range", serviceNetwork, "--endpoint-reconciler-type", "none",
			"--tls-cert-file", c.Path("serving.crt"), "--tls-private-key-file", c.Path("serving.key"),
			"--token-auth-file", c.Path("tokens.csv"), "--authorization-mode", "RBAC", "--allow-privileged",
			"--enable-admission-plugins", "OwnerReferencesPermissionEnforcement",
			"--service-account-issuer", "https://kubernetes.default.svc",
			"--service-account-key-file", c.Path("accounts.key"), "--service-account-signing-key-file", c.Path("accounts.key"),
			"--kubelet-preferred-address-types", "InternalIP"),
	)
	if err != nil {
		return err
	}
	if err := c.awaitAPIServer(ctx); err != nil {
		return c.blame("kube-apiserver", err)
	}
	common := []string{"--kubeconfig", c.Kubeconfig(), "--leader-elect=false", "--secure-port", "0"}
	return errors.Join(
		start("kube-scheduler", common...),
		start("kube-controller-manager", append(common, "--root-ca-file", c.Path("serving.crt"),
			"--service-account-private-key-file", c.Path("accounts.key"), "--flex-volume-plugin-dir", c.Path("flex"))...),
	)
}

// Kubernetes' own programs share the administrator's token. Pods get their service accounts'.
func (c *cluster) writeCredentials() error {
	token := rand.Text()
	certificate, key, certErr := cert.GenerateSelfSignedCertKey("kubernetes", []net.IP{net.ParseIP(apiAddress)}, nil)
	accountsKey, keyErr := keyutil.MakeEllipticPrivateKeyPEM()
	return errors.Join(certErr, keyErr,
		os.WriteFile(c.Path("serving.crt"), certificate, 0o600),
		os.WriteFile(c.Path("serving.key"), key, 0o600),
		os.WriteFile(c.Path("accounts.key"), accountsKey, 0o600),
		os.WriteFile(c.Path("tokens.csv"), []byte(token+",admin,admin,system:masters\n"), 0o600),
		os.WriteFile(c.Kubeconfig(), fmt.Appendf(nil, kubeconfig, c.Path("serving.crt"), token), 0o600),
	)
}

func (c *cluster) awaitAPIServer(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 3*time.Minute)
	defer cancel()
	for {
		// The Service is made after the server is ready, and every pod needs it.
		probe := exec.CommandContext(ctx, filepath.Join(c.bin, "kubectl"), "--kubeconfig", c.Kubeconfig(),
			"get", "--raw", "/api/v1/namespaces/default/services/kubernetes")
		if probe.Run() == nil {
			return nil
		}
		if !ctxtime.Sleep(ctx, time.Second) {
			return ctx.Err()
		}
	}
}
