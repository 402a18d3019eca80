package controllers

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	coordinationv1 "k8s.io/api/coordination/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/tools/events"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/kubeapi/apitest"
)

func TestMain(m *testing.M) { apitest.Main(m) }

// cluster is the package's API server, emptied after each test. The test plays the agents.
type cluster struct {
	*apitest.Server
	t         *testing.T
	namespace string
	// image is given to the controllers that run from now on.
	image string
	// silence stops a node's lease renewals.
	silence map[string]func()
}

func newCluster(t *testing.T, nodes ...string) *cluster {
	server := apitest.Start(t)
	c := &cluster{Server: server, t: t, namespace: server.Namespace(t), silence: map[string]func(){}}
	t.Cleanup(c.empty)
	for _, name := range nodes {
		c.addNode(name)
	}
	return c
}

func (c *cluster) must(err error) {
	c.t.Helper()
	apitest.Must(c.t, err)
}

func (c *cluster) empty() {
	ctx := context.Background()
	var volumes v1alpha1.ReplicatedVolumeList
	c.must(c.List(ctx, &volumes))
	for i := range volumes.Items {
		v := &volumes.Items[i]
		c.Edit(c.t, v, func() { v.Finalizers = nil })
		c.must(client.IgnoreNotFound(c.Delete(ctx, v)))
	}
	for _, kind := range []client.Object{&v1alpha1.StorageNode{}, &v1alpha1.VolumeTombstone{}, &v1alpha1.RetainedVolume{}} {
		c.must(c.DeleteAllOf(ctx, kind))
	}
	c.must(c.DeleteAllOf(ctx, &coordinationv1.Lease{}, client.InNamespace(apitest.SystemNamespace)))
}

// background runs work until the test ends or stop is called.
func (c *cluster) background(work func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		work(ctx)
	}()
	stop = func() {
		cancel()
		<-done
	}
	c.t.Cleanup(stop)
	return stop
}

func (c *cluster) options() Options {
	return Options{Namespace: apitest.SystemNamespace, Image: c.image, ReplaceAfter: time.Second, Log: slog.New(slog.NewTextHandler(c.t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))}
}

// run starts a controller with the rights of its role, and waits until it has found the nodes ready.
func (c *cluster) run() (stop func()) {
	config := c.As("godwit-controller")
	stop = c.background(func(ctx context.Context) {
		if err := Run(ctx, config, c.options()); err != nil {
			c.t.Error(err)
		}
	})
	for name := range c.silence {
		node := storageNode(name)
		c.await(node, "be ready", func() bool { return kubeapi.NodeReady(node) })
	}
	return stop
}

func storageNode(name string) *v1alpha1.StorageNode {
	return &v1alpha1.StorageNode{ObjectMeta: metav1.ObjectMeta{Name: name}}
}

func tombstone(name string) *v1alpha1.VolumeTombstone {
	return &v1alpha1.VolumeTombstone{ObjectMeta: metav1.ObjectMeta{Name: name}}
}

func (c *cluster) addNode(name string) {
	node := storageNode(name)
	c.must(c.Create(c.t.Context(), node))
	c.EditStatus(c.t, node, func() {
		node.Status.Capacity, node.Status.Free = resource.MustParse("2Gi"), new(resource.MustParse("2Gi"))
	})
	lease := &coordinationv1.Lease{ObjectMeta: metav1.ObjectMeta{Namespace: apitest.SystemNamespace, Name: kubeapi.LeaseName(name)}}
	c.must(c.Create(c.t.Context(), lease))
	c.silence[name] = c.background(func(ctx context.Context) {
		for ctx.Err() == nil {
			lease.Spec.RenewTime = new(metav1.NowMicro())
			if err := c.Update(ctx, lease); err != nil && ctx.Err() == nil {
				c.t.Error(err)
			}
			select {
			case <-ctx.Done():
			case <-time.After(time.Second):
			}
		}
	})
}

// await reloads object until done returns true.
func (c *cluster) await(object client.Object, what string, done func() bool) {
	c.t.Helper()
	apitest.Eventually(c.t, object.GetName()+" to "+what, func() bool { return c.exists(object) && done() })
}

func (c *cluster) awaitGone(object client.Object) {
	c.t.Helper()
	apitest.Eventually(c.t, object.GetName()+" to go", func() bool { return !c.exists(object) })
}

func (c *cluster) exists(object client.Object) bool {
	c.t.Helper()
	err := c.Get(c.t.Context(), client.ObjectKeyFromObject(object), object)
	c.must(client.IgnoreNotFound(err))
	return !apierrors.IsNotFound(err)
}

func (c *cluster) awaitReason(v *v1alpha1.ReplicatedVolume, kind, reason string) {
	c.t.Helper()
	c.await(v, "have "+kind+" for the reason "+reason, func() bool {
		condition := meta.FindStatusCondition(v.Status.Conditions, kind)
		return condition != nil && condition.Reason == reason && condition.ObservedGeneration == v.Generation
	})
}

// awaitLayout waits for copies on these nodes, with a minus before those that are leaving.
func (c *cluster) awaitLayout(v *v1alpha1.ReplicatedVolume, want string) {
	c.t.Helper()
	c.await(v, "be on "+want, func() bool {
		var words []string
		for _, node := range slices.Sorted(slices.Values(plan.Holders(v.Status.Replicas))) {
			words = append(words, map[bool]string{true: "-"}[kubeapi.ReplicaOn(&v.Status, node).Leaving]+node)
		}
		return kubeapi.Initialised(v) && strings.Join(words, " ") == want
	})
}

func (c *cluster) create(name, size string, replicas int32, changes ...func(*v1alpha1.ReplicatedVolume)) *v1alpha1.ReplicatedVolume {
	c.t.Helper()
	v := apitest.Volume(c.namespace, name, size, replicas)
	for _, change := range changes {
		change(v)
	}
	c.must(c.Create(c.t.Context(), v))
	return v
}

// serving creates a volume and brings it up on these nodes, which placement must choose.
func (c *cluster) serving(nodes ...string) *v1alpha1.ReplicatedVolume {
	c.t.Helper()
	v := c.create("v", "1Gi", int32(len(nodes)))
	c.awaitLayout(v, strings.Join(nodes, " "))
	c.swap(v, nodes...)
	c.awaitReason(v, v1alpha1.ConditionDegraded, "InSync")
	return v
}

// swap makes these nodes the in-sync set, and the first of them primary.
func (c *cluster) swap(v *v1alpha1.ReplicatedVolume, nodes ...string) {
	c.t.Helper()
	c.EditStatus(c.t, v, func() {
		v.Status.Membership = v1alpha1.Membership{Revision: v.Status.Revision + 1, Epoch: v.Status.Epoch + 1, Primary: nodes[0]}
		for _, node := range nodes {
			id := fmt.Sprintf("%016x", node)
			kubeapi.ReplicaOn(&v.Status, node).ID = id
			v.Status.InSync = append(v.Status.InSync, v1alpha1.Member{ID: id, Node: node})
		}
	})
}

func (c *cluster) acknowledge(name string, nodes ...string) {
	c.t.Helper()
	order := tombstone(name)
	c.await(order, "exist", func() bool { return true })
	c.EditStatus(c.t, order, func() { order.Status.Freed = append(order.Status.Freed, nodes...) })
}

func (c *cluster) requireNoTombstone() {
	c.t.Helper()
	var tombstones v1alpha1.VolumeTombstoneList
	c.must(c.List(c.t.Context(), &tombstones))
	if len(tombstones.Items) > 0 {
		c.t.Fatalf("found the tombstone %+v", tombstones.Items[0].Spec)
	}
}

// direct returns a reconciler to call by hand. It sees the server without lag,
// but is handed whichever version of a volume the test likes.
func (c *cluster) direct() *volumeReconciler {
	return &volumeReconciler{term: &term{Options: c.options(), cached: c, live: c, events: &events.FakeRecorder{}, heard: newHeartbeats(time.Now())}}
}
