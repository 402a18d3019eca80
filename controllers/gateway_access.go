package controllers

import (
	"context"
	"sync"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/watch"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/site"
)

const (
	accessRetry   = 500 * time.Millisecond
	accessTimeout = 10 * time.Second
	accessRefresh = 5 * time.Minute
)

// siteAccess knows who may use the gateway, and ends the streams of those who no
// longer may. It answers from memory, so a stranger cannot load the API server.
type siteAccess struct {
	Options
	api client.WithWatch
	// loaded is closed once there is a key and a list of sites.
	loaded chan struct{}

	// loading keeps an older list from replacing a newer one.
	loading sync.Mutex

	mu      sync.Mutex
	key     site.Key
	sites   []v1alpha1.RemoteSite
	streams map[*siteStream]struct{}
}

type siteStream struct {
	caller     site.Identity
	uid        types.UID
	namespaces []string
	cut        func()
}

func newSiteAccess(api client.WithWatch, o Options) *siteAccess {
	return &siteAccess{Options: o, api: api, loaded: make(chan struct{}), streams: map[*siteStream]struct{}{}}
}

// follow reads every site again at each change: they are few, and seldom change.
// An informer would back off for half a minute after an outage, and cut late.
func (a *siteAccess) follow(ctx context.Context) {
	loaded := sync.OnceFunc(func() { close(a.loaded) })
	for failing := false; ctx.Err() == nil; {
		version, err := a.load(ctx)
		changed := false
		if err == nil {
			loaded()
			changed, err = a.awaitChange(ctx, version)
		}
		if err != nil && !failing && ctx.Err() == nil {
			a.Log.Warn("cannot follow the remote sites", "error", err)
		}
		if failing = err != nil; !changed {
			ctxtime.Sleep(ctx, accessRetry)
		}
	}
}

func (a *siteAccess) awaitChange(ctx context.Context, version string) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, accessRefresh)
	defer cancel()
	changes, err := a.api.Watch(ctx, &v1alpha1.RemoteSiteList{}, &client.ListOptions{Raw: &metav1.ListOptions{ResourceVersion: version}})
	if err != nil {
		return false, err
	}
	defer changes.Stop()
	event, open := <-changes.ResultChan()
	return open && event.Type != watch.Error, nil
}

func (a *siteAccess) load(ctx context.Context) (version string, err error) {
	a.loading.Lock()
	defer a.loading.Unlock()
	ctx, cancel := context.WithTimeout(ctx, accessTimeout)
	defer cancel()
	var list v1alpha1.RemoteSiteList
	if err := a.api.List(ctx, &list); err != nil {
		return "", err
	}
	// Access ends even if the key cannot be read.
	a.setSites(list.Items)
	key, err := siteKey(ctx, a.api, a.Namespace)
	if err != nil {
		return "", err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.key = key
	return list.ResourceVersion, nil
}

func (a *siteAccess) setSites(sites []v1alpha1.RemoteSite) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.sites = sites
	for stream := range a.streams {
		if s, err := permit(sites, stream.caller, stream.namespaces...); err != nil || s.UID != stream.uid {
			stream.cut()
		}
	}
}

func (a *siteAccess) ownKey() site.Key {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.key
}

// known returns the sites, which must not be changed.
func (a *siteAccess) known() []v1alpha1.RemoteSite {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.sites
}

// enter lets a stream in, and calls cut if its access ends before ctx does.
func (a *siteAccess) enter(ctx context.Context, caller site.Identity, namespaces []string, cut func()) (*v1alpha1.RemoteSite, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	s, err := permit(a.sites, caller, namespaces...)
	if err != nil {
		return nil, err
	}
	stream := &siteStream{caller: caller, uid: s.UID, namespaces: namespaces, cut: cut}
	a.streams[stream] = struct{}{}
	context.AfterFunc(ctx, func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		delete(a.streams, stream)
	})
	return s.DeepCopy(), nil
}

// permit returns the caller's RemoteSite. If someone has written two for it by
// hand the older counts, so that adding one never changes whose volumes are whose.
func permit(sites []v1alpha1.RemoteSite, caller site.Identity, namespaces ...string) (*v1alpha1.RemoteSite, error) {
	var found *v1alpha1.RemoteSite
	for i := range sites {
		s := &sites[i]
		pinned := s.DeletionTimestamp == nil && s.Spec.Cluster != nil && s.Spec.Cluster.Identity == string(caller)
		if pinned && (found == nil || s.CreationTimestamp.Before(&found.CreationTimestamp)) {
			found = s
		}
	}
	if found == nil {
		return nil, call.Refuse(site.ReasonNotPaired, "no RemoteSite at the far site has your cluster's identity; pair the two with godwit pair")
	}
	for _, namespace := range namespaces {
		if !found.Allows(namespace) {
			return nil, call.Refuse(site.ReasonNamespaceNotAllowed, "the far site does not allow namespace %.63q; add it to spec.namespaces of RemoteSite %s there", namespace, found.Name)
		}
	}
	return found, nil
}
