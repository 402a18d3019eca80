package kube

import (
	"context"
	"sync"
	"time"

	"k8s.io/client-go/util/workqueue"
)

// queue holds each key at most once, and retries its work until it succeeds.
type queue[K comparable] struct {
	workqueue.TypedRateLimitingInterface[K]
}

func newQueue[K comparable]() *queue[K] {
	backoff := workqueue.NewTypedItemExponentialFailureRateLimiter[K](20*time.Millisecond, time.Second)
	return &queue[K]{workqueue.NewTypedRateLimitingQueue(backoff)}
}

func (q *queue[K]) run(ctx context.Context, workers int, work func(context.Context, K) error, warn func(error)) {
	context.AfterFunc(ctx, q.ShutDown)
	var running sync.WaitGroup
	for range workers {
		running.Go(func() {
			for key, closed := q.Get(); !closed; key, closed = q.Get() {
				if err := work(ctx, key); err != nil {
					warn(err)
					q.AddRateLimited(key)
				} else {
					q.Forget(key)
				}
				q.Done(key)
			}
		})
	}
	running.Wait()
}
