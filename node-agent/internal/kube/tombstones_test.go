package kube

import (
	"slices"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi/apitest"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
)

func bury(t *testing.T, server *apitest.Server, v *v1alpha1.ReplicatedVolume, nodes ...string) *v1alpha1.VolumeTombstone {
	t.Helper()
	tombstone := &v1alpha1.VolumeTombstone{
		ObjectMeta: metav1.ObjectMeta{Name: string(v.UID)},
		Spec:       v1alpha1.VolumeTombstoneSpec{VolumeID: string(v.UID), Nodes: nodes},
	}
	apitest.Must(t, server.Create(t.Context(), tombstone))
	return tombstone
}

func TestDeletionReachesANodeThatReturnsLater(t *testing.T) {
	present, late := newAgent(t, "a").run(), newAgent(t, "b")
	server := present.server
	v := placed(t, server, "a", "b")
	present.catchUp()
	tombstone := bury(t, server, v, "a", "b")
	release(t, server, v)
	freed := func(nodes ...string) func() bool {
		return func() bool { return exists(t, server, tombstone) && slices.Equal(tombstone.Status.Freed, nodes) }
	}
	apitest.Eventually(t, "the first node", freed("a"))
	late.fake.failures = 2
	late.run()
	apitest.Eventually(t, "the second node", freed("a", "b"))
	late.await("the copy to be freed", func() bool { return late.fake.frees[idOf(v)] > 0 })
}

func TestOnlyASpareCopyIsFreed(t *testing.T) {
	a := newAgent(t, "a")
	server := a.server
	v := placed(t, server, "a", "b")
	server.EditStatus(t, v, func() { v.Status.Membership = storedForm(membership(1, 1, "b", "a")) })
	a.see(v)
	a.Report(idOf(v), engine.Report{Fault: "old"})
	tombstone := bury(t, server, v, "a")
	requireFrees := func(when string, want int) {
		t.Helper()
		apitest.Must(t, a.obey(t.Context(), tombstone.Name))
		if got := a.fake.frees[idOf(v)]; got != want {
			t.Fatalf("%s: freed %d times, want %d", when, got, want)
		}
	}
	requireFrees("placed", 0)

	server.EditStatus(t, v, func() { v.Status.Replicas[0].Leaving = true })
	a.see(v)
	requireFrees("leaving but a member", 0)

	saved := v.Status.DeepCopy()
	server.EditStatus(t, v, func() { v.Status = v1alpha1.ReplicatedVolumeStatus{} })
	a.see(v)
	requireFrees("status lost", 0)

	saved.Membership = storedForm(membership(2, 1, "b"))
	server.EditStatus(t, v, func() { v.Status = *saved.DeepCopy() })
	a.see(v)
	server.EditStatus(t, v, func() { v.Status.Replicas[0].Leaving = false })
	requireFrees("spare only in a stale view", 0)

	server.EditStatus(t, v, func() { v.Status = *saved.DeepCopy() })
	a.see(v)
	requireFrees("spare", 1)
	requireFrees("acknowledged", 1)
	if _, kept := a.reports[idOf(v)]; kept {
		t.Error("the next copy would inherit the old one's fault")
	}
}
