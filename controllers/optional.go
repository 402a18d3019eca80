package controllers

import (
	"context"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/watch"
	toolscache "k8s.io/client-go/tools/cache"
	kubevirtv1 "kubevirt.io/api/core/v1"

	"github.com/godwit-storage/godwit/internal/ctxtime"
)

// installRecheck is how often the server is asked for a kind that it does not have.
const installRecheck = 5 * time.Second

// newInformer makes the kinds of KubeVirt and CDI optional: while one is not
// installed, the cache has no objects of it, and reconcilers need not know why.
func newInformer(source toolscache.ListerWatcher, kind runtime.Object, resync time.Duration, indexers toolscache.Indexers) toolscache.SharedIndexInformer {
	switch kind.(type) {
	case *kubevirtv1.VirtualMachine, *kubevirtv1.VirtualMachineInstance, *unstructured.Unstructured:
		o := optionalKind{toolscache.ToListerWatcherWithContext(source)}
		source = &toolscache.ListWatch{ListWithContextFunc: o.list, WatchFuncWithContext: o.watch}
	}
	return toolscache.NewSharedIndexInformer(source, kind, resync, indexers)
}

type optionalKind struct {
	source toolscache.ListerWatcherWithContext
}

func (o optionalKind) list(ctx context.Context, options metav1.ListOptions) (runtime.Object, error) {
	list, err := o.source.ListWithContext(ctx, options)
	if apierrors.IsNotFound(err) {
		return &metav1.List{}, nil
	}
	return list, err
}

// watch waits for the kind to be installed. The empty list has no version, and
// a watch from no version begins with every object that exists.
func (o optionalKind) watch(ctx context.Context, options metav1.ListOptions) (watch.Interface, error) {
	for {
		watcher, err := o.source.WatchWithContext(ctx, options)
		switch {
		case !apierrors.IsNotFound(err):
			return watcher, err
		case options.SendInitialEvents != nil:
			// This watch stands in for a list, which the informer now falls back on.
			return nil, err
		case options.ResourceVersion != "":
			// Listing again empties the cache of any objects whose deletion was missed.
			return nil, apierrors.NewResourceExpired("the kind was removed")
		}
		if !ctxtime.Sleep(ctx, installRecheck) {
			return watch.NewEmptyWatch(), nil
		}
	}
}
