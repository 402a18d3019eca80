package controllers

import (
	"context"
	"fmt"
	"os"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/uuid"
	coordinationclient "k8s.io/client-go/kubernetes/typed/coordination/v1"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/leaderelection"
	"k8s.io/client-go/tools/leaderelection/resourcelock"

	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

const (
	leaderLeaseDuration = 6 * time.Second
	leaderRenewDeadline = 4 * time.Second
	leaderRetry         = time.Second
)

// lead runs work during each spell as leader, until ctx ends.
//
// controller-runtime's own election expects the process to exit when it loses
// the lease. Here the process stays and keeps its identity, so after an outage
// it takes its own lease back without waiting for it to expire.
func lead(ctx context.Context, restConfig *rest.Config, o Options, work func(context.Context) error) error {
	host, err := os.Hostname()
	if err != nil {
		return fmt.Errorf("name this candidate: %w", err)
	}
	restConfig = rest.CopyConfig(restConfig)
	// One hung request must leave time for another before the deadline.
	restConfig.Timeout = leaderRenewDeadline / 2
	leases, err := coordinationclient.NewForConfig(restConfig)
	if err != nil {
		return fmt.Errorf("create lease client: %w", err)
	}
	identity := host + "_" + string(uuid.NewUUID())
	for {
		lock := &resourcelock.LeaseLock{
			LeaseMeta:  metav1.ObjectMeta{Namespace: o.Namespace, Name: kubeapi.ControllerLease},
			Client:     leases,
			LockConfig: resourcelock.ResourceLockConfig{Identity: identity},
		}
		if err := leadOnce(ctx, lock, work); err != nil && ctx.Err() == nil {
			o.Log.Error("stopped leading", "error", err)
		}
		if !ctxtime.Sleep(ctx, leaderRetry) {
			return nil
		}
	}
}

// leadOnce waits for the lease, and works until it is lost or ctx ends.
func leadOnce(ctx context.Context, lock resourcelock.Interface, work func(context.Context) error) error {
	elected := make(chan context.Context, 1)
	elector, err := leaderelection.NewLeaderElector(leaderelection.LeaderElectionConfig{
		Lock:            lock,
		LeaseDuration:   leaderLeaseDuration,
		RenewDeadline:   leaderRenewDeadline,
		RetryPeriod:     leaderRetry,
		ReleaseOnCancel: true,
		Callbacks: leaderelection.LeaderCallbacks{
			OnStartedLeading: func(leading context.Context) { elected <- leading },
			OnStoppedLeading: func() {},
		},
	})
	if err != nil {
		return err
	}
	// The election outlives ctx, so that the lease is released only after the work has stopped.
	electing, resign := context.WithCancel(context.WithoutCancel(ctx))
	resigned := make(chan struct{})
	go func() {
		defer close(resigned)
		elector.Run(electing)
	}()
	defer func() {
		resign()
		<-resigned
	}()

	select {
	case <-ctx.Done():
		return nil
	case leading := <-elected:
		working, stop := context.WithCancel(ctx)
		defer stop()
		context.AfterFunc(leading, stop)
		return work(working)
	}
}
