package kube

import (
	"context"
	"fmt"
	"slices"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/apimachinery/pkg/watch"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/internal/ctxtime"
)

const (
	listTimeout = time.Minute
	// watchTerm is how long the server is asked to keep a watch open.
	watchTerm = 30 * time.Minute
)

// follower delivers every object of one kind, in order, on one goroutine.
//
// It stands in for a client-go informer, which backs off for up to a minute
// after an outage, and may start from a lagging server's view of the past.
type follower[T client.Object] struct {
	api     client.WithWatch
	newList func() client.ObjectList
	// only narrows the objects.
	only []client.ListOption
	// put and drop must not change the object.
	put, drop func(T)
	// listed, if set, is called each time put has seen every object.
	listed func()

	known map[types.UID]T
}

func (f *follower[T]) run(ctx context.Context, warn func(error)) {
	for {
		version, err := f.list(ctx)
		if err == nil {
			err = f.resume(ctx, version, watchTerm)
		}
		warn(err)
		if !ctxtime.Sleep(ctx, wait.Jitter(retryPause, 1)) {
			return
		}
	}
}

func (f *follower[T]) list(ctx context.Context) (version string, err error) {
	ctx, cancel := context.WithTimeout(ctx, listTimeout)
	defer cancel()
	list := f.newList()
	if err := f.api.List(ctx, list, f.only...); err != nil {
		return "", err
	}
	var objects []T
	present := map[types.UID]T{}
	err = meta.EachListItemWithAlloc(list, func(item runtime.Object) error {
		object, err := f.take(item)
		if err == nil {
			objects, present[object.GetUID()] = append(objects, object), object
		}
		return err
	})
	if err != nil {
		return "", err
	}
	// Deletions go first and then the oldest, as a watch would have had it: a new
	// object may take over the name or the data of an old one.
	for uid, object := range f.known {
		if _, ok := present[uid]; !ok {
			f.drop(object)
		}
	}
	slices.SortStableFunc(objects, func(a, b T) int { return a.GetCreationTimestamp().Compare(b.GetCreationTimestamp().Time) })
	for _, object := range objects {
		if old, ok := f.known[object.GetUID()]; !ok || old.GetResourceVersion() != object.GetResourceVersion() {
			f.put(object)
		}
	}
	f.known = present
	if f.listed != nil {
		f.listed()
	}
	return list.GetResourceVersion(), nil
}

// resume watches for term after term, since a list costs as much as the cluster is
// large. It returns if one ends early or brings not even a bookmark: the server may come
// back from a backup, with versions that mean something else.
func (f *follower[T]) resume(ctx context.Context, version string, term time.Duration) (err error) {
	for {
		began, from := time.Now(), version
		// The margin is for a server whose clock runs faster.
		if version, err = f.watch(ctx, from, term); err != nil || version == from || time.Since(began) < term-term/1000 {
			return err
		}
	}
}

// watch returns the version that it got to.
func (f *follower[T]) watch(ctx context.Context, version string, term time.Duration) (string, error) {
	from := &client.ListOptions{Raw: &metav1.ListOptions{ResourceVersion: version, AllowWatchBookmarks: true, TimeoutSeconds: new(int64(term / time.Second))}}
	stream, err := f.api.Watch(ctx, f.newList(), from.ApplyOptions(f.only))
	if err != nil {
		return "", err
	}
	defer stream.Stop()
	for event := range stream.ResultChan() {
		if event.Type == watch.Error {
			return "", apierrors.FromObject(event.Object)
		}
		object, err := f.take(event.Object)
		if err != nil {
			return "", err
		}
		version = object.GetResourceVersion()
		switch event.Type {
		case watch.Added, watch.Modified:
			f.known[object.GetUID()] = object
			f.put(object)
		case watch.Deleted:
			delete(f.known, object.GetUID())
			f.drop(object)
		}
	}
	return version, nil
}

func (f *follower[T]) take(item runtime.Object) (T, error) {
	object, ok := item.(T)
	if !ok {
		return object, fmt.Errorf("expected %T from the API server, got %T", object, item)
	}
	object.SetManagedFields(nil) // half of the object's size, and of no use here
	return object, nil
}
