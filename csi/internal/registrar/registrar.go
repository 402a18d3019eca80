// Package registrar makes a CSI driver known to the kubelet.
//
// The kubelet calls every socket in its registry folder, when the socket appears
// and when the kubelet starts. So it is enough to keep a socket there, and to make
// a new one in order to ask again.
package registrar

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"google.golang.org/grpc"
	registration "k8s.io/kubelet/pkg/apis/pluginregistration/v1"

	"github.com/godwit-storage/godwit/csi/internal/socket"
)

// pause spaces both the looks at the socket and the attempts after a refusal.
const pause = time.Second

// Registrar describes the driver.
type Registrar struct {
	registration.UnimplementedRegistrationServer

	KubeletDir string
	Driver     string
	// Endpoint is the path of the driver's own socket, as the kubelet sees it.
	Endpoint string
	Log      *slog.Logger

	refused chan struct{}
}

// Run keeps the driver registered until ctx ends.
func (r *Registrar) Run(ctx context.Context) error {
	r.refused = make(chan struct{}, 1)
	path := filepath.Join(r.KubeletDir, "plugins_registry", r.Driver+"-reg.sock")
	for ctx.Err() == nil {
		if err := r.offer(ctx, path); err != nil {
			return err
		}
	}
	return nil
}

// offer serves one socket, until the kubelet refuses it or it disappears.
func (r *Registrar) offer(ctx context.Context, path string) error {
	listener, err := socket.Listen(path)
	if err != nil {
		return err
	}
	ctx, withdraw := context.WithCancel(ctx)
	defer withdraw()
	go func() {
		defer withdraw()
		for refused := false; ; {
			select {
			case <-ctx.Done():
				return
			case <-r.refused:
				refused = true
			case <-time.After(pause):
				if _, err := os.Lstat(path); refused || err != nil {
					return
				}
			}
		}
	}()
	server := grpc.NewServer()
	registration.RegisterRegistrationServer(server, r)
	return socket.Serve(ctx, server, listener, path)
}

// GetInfo tells the kubelet where the driver is.
func (r *Registrar) GetInfo(context.Context, *registration.InfoRequest) (*registration.PluginInfo, error) {
	return &registration.PluginInfo{Type: registration.CSIPlugin, Name: r.Driver, Endpoint: r.Endpoint, SupportedVersions: []string{"1.0.0"}}, nil
}

// NotifyRegistrationStatus takes the kubelet's answer.
func (r *Registrar) NotifyRegistrationStatus(_ context.Context, status *registration.RegistrationStatus) (*registration.RegistrationStatusResponse, error) {
	if status.GetPluginRegistered() {
		r.Log.Info("registered with the kubelet")
	} else {
		r.Log.Warn("the kubelet refused the CSI driver; retrying", "error", status.GetError())
		select {
		case r.refused <- struct{}{}:
		default:
		}
	}
	return &registration.RegistrationStatusResponse{}, nil
}
