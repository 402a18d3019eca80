package kube

import (
	"reflect"
	"strings"
	"testing"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/kubeapi/apitest"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/replication"
)

func TestAssignmentsFollowTheVolume(t *testing.T) {
	a := newAgent(t, "elsewhere").run()
	server := a.server
	unannotated := apitest.Volume(server.Namespace(t), "v", "1Gi", 2)
	apitest.Must(t, server.Create(t.Context(), unannotated))
	server.EditStatus(t, unannotated, func() { unannotated.Status.VolumeID, unannotated.Status.Size = string(unannotated.UID), 512 })
	v := placed(t, server, "b", "a")
	server.EditStatus(t, v, func() {
		v.Status.Membership, v.Status.Promote, v.Status.Replicas[1].Leaving = storedForm(membership(4, 2, "a", "b")), "b", true
	})
	want := engine.Assignment{ID: idOf(v), Export: v.Namespace + "/v", Config: replication.Config{
		Size: 1 << 30, Copies: 2, MinCopies: 1, Membership: membership(4, 2, "a", "b"), Promote: "b",
		Placements: []replication.Placement{{Node: "b"}, {Node: "a", Leaving: true}},
	}}

	twin := placed(t, server)
	server.EditStatus(t, twin, func() { twin.Status.VolumeID = v.Status.VolumeID })
	server.Edit(t, twin, func() { twin.Annotations = v.Annotations })
	server.Edit(t, v, func() { v.Annotations = nil })
	server.EditStatus(t, v, func() { v.Status = v1alpha1.ReplicatedVolumeStatus{} })
	a.catchUp()
	if got := a.assignment(v); !reflect.DeepEqual(got, want) {
		t.Errorf("assigned %+v, want %+v", got, want)
	}
	if a.assignment(unannotated).ID != "" {
		t.Error("assigned a volume before its annotation")
	}

	release(t, server, v)
	a.await("the volume to be forgotten", func() bool { return a.fake.assignments[idOf(v)].ID == "" })
	a.await("nothing to be freed", func() bool { return a.fake.frees[idOf(v)] == 0 })
}

func TestOutage(t *testing.T) {
	a := newAgent(t, "a")
	server := a.server
	kept, deleted := placed(t, server, "a"), placed(t, server, "a")
	a.outage.Begin()
	a.run()
	a.outage.End()
	a.catchUp()

	a.outage.Begin()
	a.Report(idOf(kept), engine.Report{Replica: 7})
	if _, err := a.Swap(t.Context(), idOf(kept), membership(1, 1, "a")); err == nil || a.assignment(kept).ID == "" {
		t.Fatalf("during an outage a swap gave %v, and the assignment is %+v", err, a.assignment(kept))
	}
	server.Edit(t, deleted, func() { deleted.Finalizers = nil })
	apitest.Must(t, server.Delete(t.Context(), deleted))
	a.outage.End()
	a.catchUp()
	if a.assignment(deleted).ID != "" {
		t.Error("missed a deletion")
	}
	apitest.Eventually(t, "the report", func() bool { return exists(t, server, kept) && kept.Status.Replicas[0].ID == "0000000000000007" })
}

func TestReportIsStoredAgainOnlyIfLost(t *testing.T) {
	a := newAgent(t, "a").run()
	server := a.server
	v := placed(t, server, "b", "a")
	report := engine.Report{Replica: 0xab, Fault: "bad \xff " + strings.Repeat("é", faultBytesMax), Full: true}
	a.Report(idOf(v), report)
	stored := func() bool {
		server.Reload(t, v)
		r := kubeapi.ReplicaOn(&v.Status, "a")
		return r.ID == "00000000000000ab" && r.Full && strings.HasPrefix(r.Fault, "bad ?")
	}
	apitest.Eventually(t, "the report", stored)
	server.EditStatus(t, v, func() { v.Status.Replicas[1] = v1alpha1.Replica{Node: "a"} })
	apitest.Eventually(t, "the report again", stored)

	offline := newAgent(t, "a")
	offline.see(v)
	offline.outage.Begin()
	offline.Report(idOf(v), report)
	if err := offline.storeReport(t.Context(), idOf(v)); err != nil {
		t.Errorf("wrote an unchanged report: %v", err)
	}
}
