package call

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/godwit-storage/godwit/internal/limits"
	"github.com/godwit-storage/godwit/internal/pki"
)

// Serve answers calls from anyone with a certificate of the cluster, until ctx
// ends. The context of every request ends with it.
func Serve(ctx context.Context, l net.Listener, credentials pki.Credentials, handler http.Handler, log *slog.Logger) error {
	server := &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       2 * time.Minute,
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ErrorLog:          slog.NewLogLogger(log.Handler(), slog.LevelWarn),
	}
	defer context.AfterFunc(ctx, func() { server.Close() })()
	err := server.Serve(tls.NewListener(limits.Listener(l, limits.MaxCallConnections, log), &tls.Config{
		MinVersion: tls.VersionTLS13,
		GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
			return pki.TLSConfig(credentials, func(string) error { return nil })
		},
	}))
	if errors.Is(err, http.ErrServerClosed) {
		return nil
	}
	return err
}
