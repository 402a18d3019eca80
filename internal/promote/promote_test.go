package promote

import (
	"errors"
	"strings"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/kubeapi/apitest"
)

func TestMain(m *testing.M) { apitest.Main(m) }

func readyNode(t *testing.T, server *apitest.Server) string {
	node := &v1alpha1.StorageNode{ObjectMeta: metav1.ObjectMeta{GenerateName: "node-"}}
	apitest.Must(t, server.Create(t.Context(), node))
	server.EditStatus(t, node, func() {
		node.Status.Conditions = []metav1.Condition{{Type: v1alpha1.ConditionReady, Status: metav1.ConditionTrue, Reason: "Test", LastTransitionTime: metav1.Now()}}
	})
	return node.Name
}

func requireRefusal(t *testing.T, server *apitest.Server, v *v1alpha1.ReplicatedVolume, node, why string) {
	t.Helper()
	_, err := Give(t.Context(), server, Order{Volume: client.ObjectKeyFromObject(v), Node: node, AcceptDataLoss: true})
	if server.Reload(t, v); err == nil || !strings.Contains(err.Error(), why) || v.Status.Promote != "" {
		t.Errorf("promoting %s gave %v, want a refusal with %q", node, err, why)
	}
}

func requirePromotion(t *testing.T, server *apitest.Server, v *v1alpha1.ReplicatedVolume, node string) {
	t.Helper()
	version := v.ResourceVersion
	order := Order{Volume: client.ObjectKeyFromObject(v), Node: node}
	loss, err := Give(t.Context(), server, order)
	if server.Reload(t, v); !errors.Is(err, ErrNotAccepted) || !strings.Contains(loss, "lost") || v.ResourceVersion != version {
		t.Fatalf("without consent: %q, %v", loss, err)
	}
	order.AcceptDataLoss = true
	_, err = Give(t.Context(), server, order)
	if server.Reload(t, v); err != nil || v.Status.Promote != node {
		t.Fatalf("with consent: %v, status %+v", err, v.Status)
	}
}

func TestStaleCopy(t *testing.T) {
	const id, other = "0000000000000001", "0000000000000002"
	server := apitest.Start(t)
	member := readyNode(t, server)
	v := apitest.Volume(server.Namespace(t), "v", "1Gi", 2)
	apitest.Must(t, server.Create(t.Context(), v))
	requireRefusal(t, server, v, "stale", "never had a primary")
	server.EditStatus(t, v, func() {
		v.Status.Membership = v1alpha1.Membership{Revision: 1, Epoch: 1, Primary: member, InSync: []v1alpha1.Member{{ID: id, Node: member}, {ID: id, Node: "down"}}}
		v.Status.Replicas = []v1alpha1.Replica{
			{Node: member, ID: id}, {Node: "down", ID: id}, {Node: "stale", ID: other}, {Node: "pending"},
			{Node: "leaving", ID: other, Leaving: true}, {Node: "failed", ID: other, Fault: "bad disk"},
			{Node: "half", ID: other, Incomplete: true},
		}
	})
	requireRefusal(t, server, v, "stale", "needs no promotion")

	server.EditStatus(t, v, func() { v.Status.Replicas[0].ID = other })
	for node, why := range map[string]string{"unknown": "no copy", "pending": "no copy", "leaving": "leaving", "failed": "bad disk", "half": "half caught up", "down": "start its agent"} {
		requireRefusal(t, server, v, node, why)
	}
	requirePromotion(t, server, v, "stale")
	if v.Status.Revision != 1 {
		t.Error("the order changed the membership")
	}

	// A status from a backup is superseded whatever it says, and keeps its copies.
	server.EditStatus(t, v, func() { v.Status.VolumeID, v.Status.Replicas[0].ID = string(v.UID), id })
	_, err := Give(t.Context(), server, Order{Volume: client.ObjectKeyFromObject(v), Node: member, StatusOutdated: true, AcceptDataLoss: true})
	if server.Reload(t, v); err != nil || v.Status.Promote != member || v.Status.Epoch < 1e9 || len(v.Status.InSync) > 0 || len(v.Status.Replicas) != 7 {
		t.Errorf("superseded: %v, status %+v", err, v.Status)
	}
}

func TestLostStatus(t *testing.T) {
	server := apitest.Start(t)
	node := readyNode(t, server)
	owner := apitest.Volume(server.Namespace(t), "owner", "1Gi", 2)
	apitest.Must(t, server.Create(t.Context(), owner))
	id := string(owner.UID)
	server.EditStatus(t, owner, func() { owner.Status.VolumeID = id })
	v := apitest.Volume(owner.Namespace, "v", "1Gi", 2)
	v.Annotations = map[string]string{v1alpha1.VolumeIDAnnotation: id}
	apitest.Must(t, server.Create(t.Context(), v))

	requireRefusal(t, server, v, node, "belongs to the volume")
	apitest.Must(t, server.Delete(t.Context(), owner))
	named := metav1.ObjectMeta{Name: id}
	for why, claim := range map[string]client.Object{
		"spec.retainedVolume":   &v1alpha1.RetainedVolume{ObjectMeta: named},
		"orders the data freed": &v1alpha1.VolumeTombstone{ObjectMeta: named, Spec: v1alpha1.VolumeTombstoneSpec{VolumeID: id, Nodes: []string{"a"}}},
	} {
		apitest.Must(t, server.Create(t.Context(), claim))
		requireRefusal(t, server, v, node, why)
		apitest.Must(t, server.Delete(t.Context(), claim))
	}
	requireRefusal(t, server, v, "unknown", "kubectl get storagenodes")

	requirePromotion(t, server, v, node)
	if s := v.Status; !kubeapi.Initialised(v) || s.Size != 1<<30 || s.Epoch < 1e9 || s.Revision != s.Epoch || len(s.InSync) > 0 || kubeapi.ReplicaOn(&s, node) == nil {
		t.Errorf("restored %+v", s)
	}
}
