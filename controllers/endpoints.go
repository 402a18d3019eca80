package controllers

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"github.com/go-logr/logr"
	"sigs.k8s.io/controller-runtime/pkg/manager"

	"github.com/godwit-storage/godwit/controllers/internal/metrics"
)

// The endpoints belong to the process rather than to a term, so a standby answers too.

var clusterMetrics metrics.Cluster

// publishMetrics has scrapes describe the cluster for as long as the term lasts.
func publishMetrics(mgr manager.Manager, t *term) error {
	return mgr.Add(manager.RunnableFunc(func(ctx context.Context) error {
		clusterMetrics.Lead(ctx, t.cached)
		return nil
	}))
}

func serveMetrics(ctx context.Context, address string) error {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", clusterMetrics.Handler(slog.New(logr.ToSlogHandler(logr.FromContextOrDiscard(ctx)))))
	return serve(ctx, address, mux)
}

// serveProbes ignores the API server's health: a restart would not mend an outage.
func serveProbes(ctx context.Context, address string) error {
	alive := func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusOK) }
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", alive)
	mux.HandleFunc("GET /readyz", alive)
	return serve(ctx, address, mux)
}

func serve(ctx context.Context, address string, handler http.Handler) error {
	// "0" is how other controllers are told to serve nothing.
	if address == "" || address == "0" {
		return nil
	}
	server := &http.Server{Addr: address, Handler: handler, ReadHeaderTimeout: 10 * time.Second}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.ListenAndServe(); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("serve HTTP: %w", err)
	}
	return nil
}
