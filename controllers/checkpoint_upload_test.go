package controllers

import (
	"context"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/util/workqueue"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/pki"
	"github.com/godwit-storage/godwit/internal/repository"
	"github.com/godwit-storage/godwit/internal/repository/s3/s3test"
)

// answering returns a client of nodes that all answer with the handler.
func (c *cluster) answering(handler http.Handler, nodes ...string) *call.Client {
	authority, addresses := &pki.Authority{}, map[string]string{}
	_, err := authority.Rotate(time.Now())
	c.must(err)
	for _, node := range nodes {
		id := pki.NewIdentity(c.t.TempDir(), node)
		c.must(id.Load())
		request, err := id.Request(nil)
		c.must(err)
		certificate, err := authority.Certify(node, request, nil, time.Now())
		c.must(err)
		c.must(id.Install(certificate, authority.Bundle()))
		l, err := net.Listen("tcp", "127.0.0.1:0")
		c.must(err)
		links, calls := call.Split(l)
		addresses[node] = l.Addr().String()
		c.background(func(ctx context.Context) {
			defer links.Close()
			_ = call.Serve(ctx, calls, id, handler, c.options().Log)
		})
	}
	credentials, err := authority.ControllerCredentials(time.Now())
	c.must(err)
	agents := call.NewClient(func(_ context.Context, node string) (string, pki.Credentials, error) {
		return addresses[node], credentials, nil
	})
	c.t.Cleanup(agents.Close)
	return agents
}

func TestAnUploadMovesOnFromAHolderThatCannotReachTheRepository(t *testing.T) {
	c, mux := newCluster(t), http.NewServeMux()
	agentapi.AskPin.Handle(mux, func(context.Context, agentapi.PinQuestion) (agentapi.PinFacts, error) {
		return agentapi.PinFacts{}, nil
	})
	v, r := c.placed("a", "b"), storeReconciler{c.direct().term}
	r.agents = c.answering(mux, "a", "b")
	cp := &v1alpha1.VolumeCheckpoint{ObjectMeta: metav1.ObjectMeta{Namespace: c.namespace}}
	e := &v1alpha1.CheckpointVolume{Name: v.Name, VolumeID: v.Status.VolumeID, Pin: 2, Holders: []string{"a", "b"}}
	for step := range 64 {
		err := r.onHolder(t.Context(), cp, e, func(node string) error {
			if node == "b" {
				return call.Refuse(agentapi.RepositoryUnavailable, "no route")
			}
			return nil
		})
		if err == nil {
			if step == 0 {
				t.Error("the primary went before the backup")
			}
			return
		}
		setConditions(cp, &cp.Status.Conditions, obstacle(v1alpha1.ConditionReady, "UploadFailed", err))
	}
	t.Error("the primary was never tried")
}

// listed stands for a cache that has these checkpoints of a volume.
type listed struct {
	client.Reader
	checkpoints []v1alpha1.VolumeCheckpoint
}

func (l listed) List(ctx context.Context, list client.ObjectList, options ...client.ListOption) error {
	checkpoints, ok := list.(*v1alpha1.VolumeCheckpointList)
	if !ok {
		return l.Reader.List(ctx, list, options...)
	}
	checkpoints.Items = l.checkpoints
	return nil
}

func takenAs(name, reason string, entries ...v1alpha1.CheckpointVolume) *v1alpha1.VolumeCheckpoint {
	return &v1alpha1.VolumeCheckpoint{ObjectMeta: metav1.ObjectMeta{Name: name}, Status: v1alpha1.VolumeCheckpointStatus{
		Volumes: entries,
		Conditions: []metav1.Condition{
			plan.Condition(v1alpha1.ConditionTaken, true, "Taken", ""), plan.Condition(v1alpha1.ConditionReady, reason == "Stored", reason, ""),
		},
	}}
}

func TestACheckpointIsWokenWhenTheOneBeforeItLeavesTheQueue(t *testing.T) {
	e := v1alpha1.CheckpointVolume{VolumeID: "v"}
	events := (&term{cached: listed{checkpoints: []v1alpha1.VolumeCheckpoint{*takenAs("old", "Stored", e), *takenAs("next", "Queued", e)}}}).enqueueWaiting()
	for becomes, woken := range map[string]int{"Uploading": 0, "Stored": 1, agentapi.RepositoryUnavailable: 1, "": 1} {
		queue := workqueue.NewTypedRateLimitingQueue(workqueue.DefaultTypedControllerRateLimiter[reconcile.Request]())
		if first := takenAs("first", "Uploading", e); becomes == "" {
			events.Delete(t.Context(), event.DeleteEvent{Object: first}, queue)
		} else {
			events.Update(t.Context(), event.UpdateEvent{ObjectOld: first, ObjectNew: takenAs("first", becomes, e)}, queue)
		}
		if queue.Len() != woken {
			t.Errorf("the first became %q, which woke %d", becomes, queue.Len())
		}
		queue.ShutDown()
	}
}

func TestAnUploadDoesWithoutADamagedBaseWhileItCan(t *testing.T) {
	c, mux, ctx := newCluster(t), http.NewServeMux(), t.Context()
	v, r := c.placed("a"), storeReconciler{c.direct().term}
	repo, bucket := c.holding("bucket", v)
	ids, err := repo.Checkpoints(ctx, c.namespace)
	c.must(err)
	agentapi.AskPin.Handle(mux, func(context.Context, agentapi.PinQuestion) (agentapi.PinFacts, error) {
		return agentapi.PinFacts{FollowsBase: true}, nil
	})
	agentapi.Upload.Handle(mux, func(context.Context, agentapi.UploadRequest) (repository.Draft, error) {
		return repository.Draft{}, call.Refuse(agentapi.BadBlock, "something is damaged")
	})
	r.agents = c.answering(mux, "a")
	checkpoint := func(id, reason string, sequence int64) (*v1alpha1.VolumeCheckpoint, *v1alpha1.CheckpointVolume) {
		cp := takenAs(id, reason, v1alpha1.CheckpointVolume{
			Name: v.Name, VolumeID: v.Status.VolumeID, Holders: []string{"a"}, Position: &v1alpha1.Position{Sequence: sequence},
		})
		cp.Namespace, cp.Spec.Repository, cp.Status.ID = c.namespace, "bucket", id
		return cp, &cp.Status.Volumes[0]
	}
	base, _ := checkpoint(ids[0], "Stored", 1)
	r.cached = listed{c, []v1alpha1.VolumeCheckpoint{*base}}

	bound, boundEntry := checkpoint("bound", "Queued", 2)
	c.must(r.step(ctx, bound, boundEntry))
	if err := r.step(ctx, bound, boundEntry); boundEntry.Base == nil || call.Reason(err) != "HolderUnavailable" {
		t.Fatalf("with the damage on the copy, the base is %v: %v", boundEntry.Base, err)
	}

	bucket.Inject(func(w http.ResponseWriter, r *http.Request) bool {
		return strings.Contains(r.URL.Path, "/chunks/") && s3test.Refuse(w, http.StatusNotFound, "NoSuchKey")
	})
	free, freeEntry := checkpoint("free", "Queued", 3)
	if err := r.step(ctx, free, freeEntry); err != nil || !freeEntry.Begun || freeEntry.Base != nil || freeEntry.Root != "" {
		t.Errorf("an upload that had no base yet became %+v: %v", freeEntry, err)
	}
	if err := r.step(ctx, bound, boundEntry); call.Reason(err) != reasonDraftDamaged {
		t.Errorf("an upload whose copies have freed what its base had: %v", err)
	}
}
