package registrar

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	registration "k8s.io/kubelet/pkg/apis/pluginregistration/v1"
)

func TestTheKubeletIsAskedAgainAfterARefusalOrAWipe(t *testing.T) {
	r := &Registrar{KubeletDir: t.TempDir(), Driver: "d", Endpoint: "/plugins/d/csi.sock", Log: slog.New(slog.DiscardHandler)}
	path := filepath.Join(r.KubeletDir, "plugins_registry", "d-reg.sock")
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	defer stop()
	stopped := make(chan error)
	go func() { stopped <- r.Run(ctx) }()

	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	// Like the kubelet, it acts only on a socket that it has not seen.
	var seen time.Time
	answer := func(accept bool) {
		t.Helper()
		for ; ; time.Sleep(10 * time.Millisecond) {
			must(ctx.Err())
			if info, err := os.Lstat(path); err == nil && !info.ModTime().Equal(seen) {
				seen = info.ModTime()
				break
			}
		}
		conn, err := grpc.NewClient("unix://"+path, grpc.WithTransportCredentials(insecure.NewCredentials()))
		must(err)
		defer conn.Close()
		plugin := registration.NewRegistrationClient(conn)
		info, err := plugin.GetInfo(ctx, &registration.InfoRequest{}, grpc.WaitForReady(true))
		must(err)
		if info.GetType() != registration.CSIPlugin || info.GetName() != r.Driver || info.GetEndpoint() != r.Endpoint {
			t.Fatalf("the plugin says %v", info)
		}
		_, err = plugin.NotifyRegistrationStatus(ctx, &registration.RegistrationStatus{PluginRegistered: accept})
		must(err)
	}
	answer(false)
	answer(true)
	seen = time.Time{} // the kubelet restarts
	answer(true)
	must(os.RemoveAll(filepath.Dir(path)))
	answer(true)

	stop()
	must(<-stopped)
	if _, err := os.Lstat(path); err == nil {
		t.Error("the socket is still there")
	}
}
