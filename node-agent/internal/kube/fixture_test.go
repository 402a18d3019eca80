package kube

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"testing"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/kubeapi/apitest"
	"github.com/godwit-storage/godwit/internal/pki"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/replication"
)

func TestMain(m *testing.M) { apitest.Main(m) }

// fakeEngine records what it is told.
type fakeEngine struct {
	mu          sync.Mutex
	addresses   map[string]string
	assignments map[engine.VolumeID]engine.Assignment
	frees       map[engine.VolumeID]int
	// failures is the number of calls of Free that are still to fail.
	failures int
}

func (e *fakeEngine) with(f func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	f()
}

func (e *fakeEngine) SetAddresses(a map[string]string) { e.with(func() { e.addresses = a }) }
func (e *fakeEngine) Assign(a engine.Assignment)       { e.with(func() { e.assignments[a.ID] = a }) }
func (e *fakeEngine) Forget(id engine.VolumeID)        { e.with(func() { delete(e.assignments, id) }) }
func (e *fakeEngine) Usage() engine.Usage {
	return engine.Usage{Capacity: 2 << 30, Used: 5<<20 + 1, Free: 1 << 30}
}

func (e *fakeEngine) Free(id engine.VolumeID) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.failures > 0 {
		e.failures--
		return errors.New("busy")
	}
	e.frees[id]++
	return nil
}

// agent is a Cluster with the rights of the agent's role. The test plays the controller.
type agent struct {
	*Cluster
	t      *testing.T
	server *apitest.Server
	fake   *fakeEngine
	outage apitest.Outage
}

func newAgent(t *testing.T, node string) *agent {
	a := &agent{t: t, server: apitest.Start(t), fake: &fakeEngine{assignments: map[engine.VolumeID]engine.Assignment{}, frees: map[engine.VolumeID]int{}}}
	api, err := kubeapi.NewClient(a.outage.Affecting(a.server.As("godwit-agent")))
	apitest.Must(t, err)
	identity := pki.NewIdentity(t.TempDir(), node)
	apitest.Must(t, identity.Load())
	a.Cluster = newCluster(api, Options{
		Namespace: apitest.SystemNamespace, Node: node, Address: node + ".test:7000", Identity: identity,
		Log: slog.New(slog.NewTextHandler(t.Output(), nil)),
	})
	a.engine = a.fake
	return a
}

func (a *agent) run() *agent {
	done := make(chan struct{})
	go func() {
		defer close(done)
		a.Run(a.t.Context(), a.fake)
	}()
	a.t.Cleanup(func() { <-done })
	return a
}

// await waits until the engine's state satisfies done.
func (a *agent) await(what string, done func() bool) {
	a.t.Helper()
	apitest.Eventually(a.t, what, func() (ok bool) {
		a.fake.with(func() { ok = done() })
		return ok
	})
}

func (a *agent) assignment(v *v1alpha1.ReplicatedVolume) (assignment engine.Assignment) {
	a.fake.with(func() { assignment = a.fake.assignments[idOf(v)] })
	return assignment
}

// catchUp waits until the agent has dealt with every earlier change to any volume.
func (a *agent) catchUp() {
	a.t.Helper()
	marker := placed(a.t, a.server)
	apitest.Eventually(a.t, "the watch to catch up", func() bool { return a.assignment(marker).ID != "" })
}

// see shows an agent that is not running the present version of a volume.
func (a *agent) see(v *v1alpha1.ReplicatedVolume) {
	a.server.Reload(a.t, v)
	a.putVolume(v.DeepCopy())
}

func idOf(v *v1alpha1.ReplicatedVolume) engine.VolumeID { return engine.VolumeID(v.UID) }

// placed creates an initialised volume with copies on these nodes.
func placed(t *testing.T, server *apitest.Server, nodes ...string) *v1alpha1.ReplicatedVolume {
	t.Helper()
	v := apitest.Volume(server.Namespace(t), "v", "1Gi", 2)
	v.Finalizers = []string{kubeapi.Finalizer}
	apitest.Must(t, server.Create(context.Background(), v))
	server.EditStatus(t, v, func() {
		v.Status = v1alpha1.ReplicatedVolumeStatus{VolumeID: string(v.UID), Size: 1 << 30}
		for _, node := range nodes {
			v.Status.Replicas = append(v.Status.Replicas, v1alpha1.Replica{Node: node})
		}
	})
	server.Edit(t, v, func() { v.Annotations = map[string]string{v1alpha1.VolumeIDAnnotation: string(v.UID)} })
	return v
}

// release deletes a volume, leaving it in sight under someone else's finalizer.
func release(t *testing.T, server *apitest.Server, v *v1alpha1.ReplicatedVolume) {
	t.Helper()
	server.Edit(t, v, func() { v.Finalizers = []string{"example.com/other"} })
	apitest.Must(t, server.Delete(context.Background(), v))
}

// membership has these nodes in sync and the first as primary.
func membership(revision, epoch int, nodes ...replication.Node) replication.Membership {
	m := replication.Membership{Revision: uint64(revision), Epoch: replication.Epoch(epoch), Primary: nodes[0]}
	for _, node := range nodes {
		m.InSync = append(m.InSync, replication.Member{ID: 1<<63 + replication.ReplicaID(node[0]), Node: node})
	}
	return m
}

func exists(t *testing.T, server *apitest.Server, object client.Object) bool {
	t.Helper()
	err := server.Get(t.Context(), client.ObjectKeyFromObject(object), object)
	apitest.Must(t, client.IgnoreNotFound(err))
	return err == nil
}
