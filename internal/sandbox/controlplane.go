package sandbox

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/godwit-storage/godwit/internal/sockpath"
)

// etcd has no authentication here, so it listens on Unix sockets in its private
// folder and not on ports that every local user could reach.
func (s *Sandbox) etcd() daemon {
	const clientURL = "unix://" + workDir + "/client.sock"
	return daemon{
		process: s.process(Etcd),
		command: func(context.Context) (*exec.Cmd, error) {
			return exec.Command(s.options.Programs.Etcd,
				"--data-dir", s.path(Etcd, "data"),
				"--listen-client-urls", clientURL,
				"--advertise-client-urls", clientURL,
				// A peer URL's host and port are taken as the name of the socket.
				"--listen-peer-urls", "unix://localhost:0",
				// The only member waits this long before it elects itself.
				"--heartbeat-interval", "20", "--election-timeout", "200",
				"--log-level", "warn",
			), nil
		},
		ready: func(ctx context.Context) error {
			return sockpath.With(s.path(Etcd, "client.sock"), func(path string) error {
				conn, err := new(net.Dialer).DialContext(ctx, "unix", path)
				if err != nil {
					return err
				}
				return conn.Close()
			})
		},
	}
}

func (s *Sandbox) apiServer() daemon {
	return daemon{process: s.process(APIServer), command: s.apiServerCommand, ready: s.apiServerReady}
}

func (s *Sandbox) apiServerCommand(context.Context) (*exec.Cmd, error) {
	if !addressFree(s.stored.APIAddress) {
		return nil, fmt.Errorf("another program has taken the API server's address %s; sandbox up moves to a free one", s.stored.APIAddress)
	}
	host, port, err := net.SplitHostPort(s.stored.APIAddress)
	if err != nil {
		return nil, err
	}
	err = os.Symlink(filepath.Join("..", Etcd, "client.sock"), s.path(APIServer, "etcd.sock"))
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	// File names are relative because some of these flags split at commas.
	cmd := exec.Command(s.options.Programs.APIServer,
		"--etcd-servers", "unix://"+workDir+"/etcd.sock",
		"--bind-address", host, "--advertise-address", host, "--secure-port", port,
		"--tls-cert-file", "serving.crt",
		"--tls-private-key-file", "serving.key",
		"--token-auth-file", "tokens.csv",
		"--authorization-mode", "RBAC",
		"--service-account-issuer", "https://kubernetes.default.svc",
		"--service-account-key-file", "service-account.key",
		"--service-account-signing-key-file", "service-account.key",
		"--service-cluster-ip-range", "10.0.0.0/24",
		// A loopback address cannot be published as an endpoint.
		"--endpoint-reconciler-type", "none",
		// No controller manager runs to make the default service accounts.
		"--disable-admission-plugins", "ServiceAccount",
	)
	// Much of its start is garbage collection otherwise.
	cmd.Env = append(os.Environ(), "GOGC=300")
	return cmd, nil
}

func (s *Sandbox) apiServerReady(ctx context.Context) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "https://"+s.stored.APIAddress+"/readyz", nil)
	if err != nil {
		return err
	}
	response, err := s.http.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		body, _ := io.ReadAll(io.LimitReader(response.Body, 8<<10))
		return fmt.Errorf("/readyz answers %s:\n%s", response.Status, body)
	}
	return nil
}
