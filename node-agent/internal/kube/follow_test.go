package kube

import (
	"context"
	"slices"
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/watch"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/client/interceptor"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi/apitest"
)

func TestWatchIsResumedOnlyAfterItsTerm(t *testing.T) {
	a := newAgent(t, "a")
	namespace := a.server.Namespace(t)
	names := []string{"first", "second"}
	var seen []string
	watches := 0
	// A volume is created before each of the first watches, and the next one breaks.
	api := interceptor.NewClient(a.api, interceptor.Funcs{
		Watch: func(ctx context.Context, api client.WithWatch, list client.ObjectList, options ...client.ListOption) (watch.Interface, error) {
			if watches++; watches > len(names)+1 {
				t.Fatal("a broken watch was resumed")
			} else if watches > len(names) {
				return watch.NewEmptyWatch(), nil
			}
			apitest.Must(t, a.server.Create(ctx, apitest.Volume(namespace, names[watches-1], "1Gi", 2)))
			return api.Watch(ctx, list, options...)
		},
	})
	f := follower[*v1alpha1.ReplicatedVolume]{
		api:     api,
		newList: func() client.ObjectList { return &v1alpha1.ReplicatedVolumeList{} },
		only:    []client.ListOption{client.InNamespace(namespace)},
		put:     func(v *v1alpha1.ReplicatedVolume) { seen = append(seen, v.Name) },
	}
	version, err := f.list(t.Context())
	apitest.Must(t, err)
	apitest.Must(t, f.resume(t.Context(), version, 2*time.Second))
	if !slices.Equal(seen, names) {
		t.Errorf("saw %v", seen)
	}
}
