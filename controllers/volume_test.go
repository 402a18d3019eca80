package controllers

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

func TestVolumeFromCreationToDeletion(t *testing.T) {
	c := newCluster(t)
	c.run()
	v := c.create("v", "1000001Ki", 2)
	c.awaitReason(v, v1alpha1.ConditionPlaced, "NoNodes")
	c.addNode("a")
	c.awaitLayout(v, "a")
	c.swap(v, "a")
	c.awaitReason(v, v1alpha1.ConditionReady, "Serving")
	c.awaitReason(v, v1alpha1.ConditionPlaced, "TooFewNodes")
	c.addNode("b")
	c.awaitLayout(v, "a b")
	c.swap(v, "a", "b")
	c.awaitReason(v, v1alpha1.ConditionDegraded, "InSync")
	if v.Status.VolumeID != string(v.UID) || v.Status.Size != 1000001<<10 {
		t.Errorf("status is %+v", v.Status)
	}

	c.Edit(t, v, func() { v.Spec.Size = resource.MustParse("16Ti") })
	c.await(v, "grow", func() bool { return v.Status.Size == 16<<40 })

	c.must(c.Delete(t.Context(), v))
	c.awaitGone(v)
	order := tombstone(string(v.UID))
	if !c.exists(order) || !slices.Equal(order.Spec.Nodes, []string{"a", "b"}) {
		t.Fatalf("the tombstone is %+v", order.Spec)
	}
	c.acknowledge(order.Name, "a")
	c.acknowledge(order.Name, "b")
	c.awaitGone(order)
}

func TestNodeConcernsOnlyItsVolumesAndTheUnplaced(t *testing.T) {
	c := newCluster(t, "a", "b")
	c.run()
	v := c.serving("a", "b")
	if !dependsOn(v, "b") || dependsOn(v, "c") {
		t.Errorf("a placed volume depends on the wrong nodes: %+v", v.Status)
	}
	c.Edit(t, v, func() { v.Spec.Replicas = 3 })
	c.awaitReason(v, v1alpha1.ConditionPlaced, "TooFewNodes")
	if !dependsOn(v, "c") {
		t.Error("a volume that lacks a copy ignores a new node")
	}
}

func TestIdleVolumeIsNotWritten(t *testing.T) {
	c := newCluster(t, "a", "b")
	stop := c.run()
	v := c.serving("a", "b")
	stop()
	c.Reload(t, v)
	r := c.direct()
	r.live = nil // any use of it panics
	_, err := r.step(t.Context(), v)
	c.must(err)
}

func TestBurstSpreadsAndRespectsLimits(t *testing.T) {
	c := newCluster(t, "a", "b", "c")
	for _, name := range []string{"a", "b", "c"} {
		node := storageNode(name)
		c.Edit(t, node, func() { node.Spec.OvercommitPercent = new(int32(200)) })
	}
	c.run()
	var volumes []*v1alpha1.ReplicatedVolume
	for i := range 15 {
		volumes = append(volumes, c.create(fmt.Sprint("v", i), "1Gi", 1))
	}
	copies := map[string]int{}
	for _, v := range volumes {
		c.await(v, "be initialised", func() bool { return kubeapi.Initialised(v) })
		for _, r := range v.Status.Replicas {
			copies[r.Node]++
		}
	}
	if copies["a"] != 4 || copies["b"] != 4 || copies["c"] != 4 {
		t.Errorf("copies per node: %v", copies)
	}
}

func TestEvacuation(t *testing.T) {
	c := newCluster(t, "a", "b", "c")
	c.run()
	v := c.serving("a", "b")
	node := storageNode("a")
	c.Edit(t, node, func() { node.Spec.Evacuate = true })
	c.awaitLayout(v, "a b c")
	c.await(node, "be evacuating", func() bool { return meta.IsStatusConditionFalse(node.Status.Conditions, v1alpha1.ConditionEvacuated) })
	c.swap(v, "a", "b", "c")
	c.awaitLayout(v, "-a b c")
	c.requireNoTombstone()
	c.swap(v, "b", "c")
	c.awaitLayout(v, "b c")
	c.acknowledge(v.Status.VolumeID+".a", "a")
	c.await(node, "be evacuated", func() bool { return meta.IsStatusConditionTrue(node.Status.Conditions, v1alpha1.ConditionEvacuated) })
}

func TestFailedCopyIsRebuiltOnItsOwnNode(t *testing.T) {
	c := newCluster(t, "a", "b", "c")
	c.run()
	v := c.serving("a", "b", "c")
	c.EditStatus(t, v, func() { kubeapi.ReplicaOn(&v.Status, "c").Fault = "sync failed" })
	c.swap(v, "a", "b")
	c.awaitLayout(v, "a b")
	c.await(v, "wait for the node", func() bool {
		return strings.Contains(meta.FindStatusCondition(v.Status.Conditions, v1alpha1.ConditionPlaced).Message, "still freeing")
	})
	c.acknowledge(v.Status.VolumeID+".c", "c")
	c.awaitLayout(v, "a b c")
	if r := kubeapi.ReplicaOn(&v.Status, "c"); r.Fault != "" || r.ID != "" {
		t.Errorf("the new copy is %+v", r)
	}
}

func TestAbsentNodeIsReplacedAndAwaited(t *testing.T) {
	c := newCluster(t, "a", "b", "c")
	c.run()
	v := c.serving("a", "b")
	c.silence["b"]()
	c.swap(v, "a")
	c.awaitLayout(v, "a b c")
	if state := kubeapi.ReplicaOn(&v.Status, "b").State; state != v1alpha1.ReplicaOffline {
		t.Errorf("the absent copy is %s", state)
	}
	c.swap(v, "a", "c")
	c.awaitLayout(v, "a c")

	order := tombstone(v.Status.VolumeID + ".b")
	r := c.direct()
	r.heard.start = r.heard.start.AddDate(-1, 0, 0)
	_, err := tombstoneReconciler{r.term}.Reconcile(t.Context(), reconcile.Request{NamespacedName: client.ObjectKeyFromObject(order)})
	if err != nil || !c.exists(order) {
		t.Fatalf("gave up on a node that is only away: %v", err)
	}
	c.must(c.Delete(t.Context(), storageNode("b")))
	c.awaitGone(order)
}

func TestLostStatusIsNotANewVolume(t *testing.T) {
	c := newCluster(t, "a", "b")
	c.run()
	v := c.serving("a", "b")
	copied := c.create("copied", "1Gi", 2, func(copied *v1alpha1.ReplicatedVolume) { copied.Annotations = v.Annotations })
	c.awaitReason(copied, v1alpha1.ConditionReady, "StatusLost")
	c.must(c.Delete(t.Context(), copied))
	c.awaitGone(copied)
	c.requireNoTombstone()

	saved := v.Status.DeepCopy()
	c.EditStatus(t, v, func() { v.Status = v1alpha1.ReplicatedVolumeStatus{} })
	c.awaitReason(v, v1alpha1.ConditionReady, "StatusLost")
	if v.Status.VolumeID != "" || len(v.Status.Replicas) > 0 {
		t.Fatalf("status is %+v", v.Status)
	}
	c.EditStatus(t, v, func() {
		saved.Conditions = v.Status.Conditions
		v.Status = *saved
	})
	c.awaitReason(v, v1alpha1.ConditionReady, "Serving")
	if meta.FindStatusCondition(v.Status.Conditions, v1alpha1.ConditionStatusLost) != nil {
		t.Error("StatusLost outlived the loss")
	}

	c.Edit(t, v, func() { v.Annotations, v.Finalizers = nil, nil })
	c.await(v, "be protected again", func() bool { return kubeapi.Initialised(v) && len(v.Finalizers) == 2 })
}

func TestStaleViewsDoNoHarm(t *testing.T) {
	c := newCluster(t, "a", "b")
	stop := c.run()
	v := c.serving("a", "b")
	stop()

	c.swap(v, "a")
	behind := v.DeepCopy()
	c.swap(v, "b", "a")
	if _, err := c.direct().step(t.Context(), behind); !apierrors.IsConflict(err) {
		t.Errorf("a write on an old membership gave %v", err)
	}

	c.swap(v, "a")
	c.EditStatus(t, v, func() { kubeapi.ReplicaOn(&v.Status, "b").Leaving = true })
	leaving := v.DeepCopy()
	c.EditStatus(t, v, func() { *kubeapi.ReplicaOn(&v.Status, "b") = v1alpha1.Replica{Node: "b"} })
	if _, err := c.direct().step(t.Context(), leaving); !errors.Is(err, errStale) {
		t.Errorf("freeing a copy that has since been placed anew gave %v", err)
	}
	c.requireNoTombstone()
}
