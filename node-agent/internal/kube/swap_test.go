package kube

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"sync"
	"testing"

	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/client/interceptor"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/kubeapi/apitest"
	"github.com/godwit-storage/godwit/node-agent/internal/replication"
)

func (a *agent) requireSwap(v *v1alpha1.ReplicatedVolume, next, want replication.Membership) {
	a.t.Helper()
	got, err := a.Swap(a.t.Context(), idOf(v), next)
	if err != nil || !reflect.DeepEqual(got, want) {
		a.t.Fatalf("swap to %+v gave %+v, %v; want %+v", next, got, err, want)
	}
}

func TestSwapsWaitTheirTurn(t *testing.T) {
	a := newAgent(t, "a")
	v := placed(t, a.server, "a")
	a.see(v)
	api, arrived, refuse := a.api, make(chan struct{}, swapsMax+1), make(chan struct{})
	a.api = interceptor.NewClient(api, interceptor.Funcs{
		SubResourcePatch: func(ctx context.Context, _ client.Client, _ string, _ client.Object, _ client.Patch, _ ...client.SubResourcePatchOption) error {
			arrived <- struct{}{}
			select {
			case <-refuse:
			case <-ctx.Done():
			}
			return errors.New("overloaded")
		},
	})
	next := membership(1, 1, "a")
	var stuck sync.WaitGroup
	for range swapsMax {
		stuck.Go(func() { _, _ = a.Swap(t.Context(), idOf(v), next) })
		<-arrived
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := a.Swap(ended, idOf(v), next); !errors.Is(err, context.Canceled) || len(arrived) > 0 {
		t.Errorf("one swap too many was sent, or gave %v", err)
	}
	close(refuse)
	stuck.Wait()
	a.api = api
	a.requireSwap(v, next, next)
}

func TestRacingSwapsHaveOneWinner(t *testing.T) {
	agents := []*agent{newAgent(t, "a").run(), newAgent(t, "b").run(), newAgent(t, "c").run()}
	server := agents[0].server
	v := placed(t, server, "a", "b", "c")
	for _, a := range agents {
		a.catchUp()
	}
	for revision := 1; revision <= 15; revision++ {
		ledBy := func(node string) replication.Membership {
			m := membership(revision, revision, "a", "b", "c")
			m.Primary = replication.Node(node)
			return m
		}
		results := make([]replication.Membership, len(agents))
		var racers sync.WaitGroup
		for i, a := range agents {
			racers.Go(func() {
				var err error
				if results[i], err = a.Swap(t.Context(), idOf(v), ledBy(a.Node)); err != nil {
					t.Error(err)
				}
			})
		}
		labelled := v.DeepCopy()
		server.Edit(t, labelled, func() { labelled.Labels = map[string]string{"unrelated": fmt.Sprint(revision)} })
		racers.Wait()
		server.Reload(t, v)
		want := ledBy(v.Status.Primary)
		for _, got := range results {
			if !reflect.DeepEqual(got, want) {
				t.Fatalf("the racers saw %+v, and %+v is stored", results, v.Status.Membership)
			}
		}
	}
}

// The agent sees the volume once, so every swap starts from a stale view.
func TestSwapRules(t *testing.T) {
	a := newAgent(t, "a")
	server := a.server
	v := placed(t, server, "a", "b", "c")
	a.see(v)
	server.EditStatus(t, v, func() { kubeapi.ReplicaOn(&v.Status, "c").Leaving = true })
	a.requireSwap(v, membership(1, 1, "a", "c"), replication.Membership{})
	a.requireSwap(v, membership(1, 1, "a", "d"), replication.Membership{})
	stored := membership(1, 1, "a", "b")
	a.requireSwap(v, stored, stored)
	a.requireSwap(v, membership(1, 1, "b"), stored)
	a.requireSwap(v, membership(3, 1, "a"), stored)
	stranger := membership(2, 2, "a")
	stranger.InSync[0].ID++
	a.requireSwap(v, stranger, stored)

	server.EditStatus(t, v, func() { v.Status.Promote, kubeapi.ReplicaOn(&v.Status, "b").Leaving = "a", true })
	stored = membership(2, 1, "b", "a")
	a.requireSwap(v, stored, stored)
	if server.Reload(t, v); v.Status.Promote != "" {
		t.Error("a swap left promote set")
	}
}

// A patch that removes a member does not even apply to a newer, shorter list.
func TestStalePatchIsAConflict(t *testing.T) {
	a := newAgent(t, "a")
	v := placed(t, a.server, "a", "b", "c")
	a.server.EditStatus(t, v, func() { v.Status.Membership = storedForm(membership(1, 1, "a", "b", "c")) })
	a.see(v)
	stored := membership(2, 2, "c")
	a.server.EditStatus(t, v, func() { v.Status.Membership = storedForm(stored) })
	a.requireSwap(v, membership(2, 1, "a", "b"), stored)
}

func TestNoSwapWithoutTheVolume(t *testing.T) {
	a := newAgent(t, "a")
	server := a.server
	for name, lose := range map[string]func(*v1alpha1.ReplicatedVolume){
		"released": func(v *v1alpha1.ReplicatedVolume) { release(t, server, v) },
		"status lost": func(v *v1alpha1.ReplicatedVolume) {
			server.EditStatus(t, v, func() { v.Status = v1alpha1.ReplicatedVolumeStatus{} })
		},
		"name reused": func(v *v1alpha1.ReplicatedVolume) {
			server.Edit(t, v, func() { v.Finalizers = nil })
			apitest.Must(t, server.Delete(t.Context(), v))
			apitest.Must(t, server.Create(t.Context(), apitest.Volume(v.Namespace, v.Name, "1Gi", 2)))
		},
	} {
		v := placed(t, server, "a")
		a.see(v)
		lose(v)
		if got, err := a.Swap(t.Context(), idOf(v), membership(1, 1, "a")); err == nil {
			t.Errorf("%s: swapped to %+v", name, got)
		}
	}
}
