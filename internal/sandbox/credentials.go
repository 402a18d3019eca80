package sandbox

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"time"

	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"
	clientcmdapi "k8s.io/client-go/tools/clientcmd/api"
	"k8s.io/client-go/util/cert"
	"k8s.io/client-go/util/keyutil"
)

// The controller and the agents sign in as the service accounts that they have
// in a real cluster, so a rule missing from their roles fails here too.
const (
	controllerAccount = "godwit-controller"
	agentAccount      = "godwit-agent"
)

// credentials are made once for each sandbox.
type credentials struct {
	ServingCert       []byte `json:"servingCert"`
	ServingKey        []byte `json:"servingKey"`
	ServiceAccountKey []byte `json:"serviceAccountKey"`
	AdminToken        string `json:"adminToken"`
	ControllerToken   string `json:"controllerToken"`
	AgentToken        string `json:"agentToken"`
}

func newCredentials(apiIP string) (credentials, error) {
	c := credentials{AdminToken: rand.Text(), ControllerToken: rand.Text(), AgentToken: rand.Text()}
	var certErr, keyErr error
	c.ServingCert, c.ServingKey, certErr = cert.GenerateSelfSignedCertKeyWithOptions(cert.SelfSignedCertKeyOptions{
		Host:         "localhost",
		AlternateIPs: []net.IP{net.ParseIP(apiIP)},
		MaxAge:       10 * 365 * 24 * time.Hour,
	})
	c.ServiceAccountKey, keyErr = keyutil.MakeEllipticPrivateKeyPEM()
	return c, errors.Join(certErr, keyErr)
}

// writeCredentials lays out the API server's keys and every kubeconfig.
func (s *Sandbox) writeCredentials() error {
	c := s.stored.Credentials
	tokens := fmt.Appendf(nil, "%s,admin,admin,system:masters\n", c.AdminToken)
	for _, account := range [][2]string{{c.ControllerToken, controllerAccount}, {c.AgentToken, agentAccount}} {
		tokens = fmt.Appendf(tokens, "%s,system:serviceaccount:%s:%s,%[3]s\n", account[0], Namespace, account[1])
	}
	files := map[string][]byte{
		s.path(APIServer, "serving.crt"):         c.ServingCert,
		s.path(APIServer, "serving.key"):         c.ServingKey,
		s.path(APIServer, "service-account.key"): c.ServiceAccountKey,
		s.path(APIServer, "tokens.csv"):          tokens,
	}
	for path, token := range map[string]string{
		s.Kubeconfig():                  c.AdminToken,
		s.kubeconfig(controllerAccount): c.ControllerToken,
		s.kubeconfig(agentAccount):      c.AgentToken,
	} {
		content, err := clientcmd.Write(clientcmdapi.Config{
			Clusters: map[string]*clientcmdapi.Cluster{
				"sandbox": {Server: "https://" + s.stored.APIAddress, CertificateAuthorityData: c.ServingCert},
			},
			AuthInfos:      map[string]*clientcmdapi.AuthInfo{"sandbox": {Token: token}},
			Contexts:       map[string]*clientcmdapi.Context{"sandbox": {Cluster: "sandbox", AuthInfo: "sandbox"}},
			CurrentContext: "sandbox",
		})
		if err != nil {
			return err
		}
		files[path] = content
	}
	for path, content := range files {
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			return err
		}
		if err := writeFile(path, content); err != nil {
			return err
		}
	}
	return nil
}

// Kubeconfig returns the path of the administrator's kubeconfig.
func (s *Sandbox) Kubeconfig() string { return s.path("kubeconfig") }

func (s *Sandbox) kubeconfig(account string) string {
	return s.path(APIServer, account+".kubeconfig")
}

func (s *Sandbox) adminConfig() *rest.Config {
	return &rest.Config{
		Host:            "https://" + s.stored.APIAddress,
		BearerToken:     s.stored.Credentials.AdminToken,
		TLSClientConfig: rest.TLSClientConfig{CAData: s.stored.Credentials.ServingCert},
		QPS:             -1,
		Timeout:         10 * time.Second,
		WarningHandler:  rest.NoWarnings{},
	}
}
