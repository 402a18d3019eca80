package kube

import (
	"testing"
	"time"

	coordinationv1 "k8s.io/api/coordination/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/kubeapi/apitest"
	"github.com/godwit-storage/godwit/internal/pki"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
)

func TestNodeRegistersAndStaysRegistered(t *testing.T) {
	server := apitest.Start(t)
	labelled := &corev1.Node{ObjectMeta: metav1.ObjectMeta{GenerateName: "labelled-", Labels: map[string]string{corev1.LabelTopologyZone: "east"}}}
	apitest.Must(t, server.Create(t.Context(), labelled))
	a, peer := newAgent(t, labelled.Name).run(), newAgent(t, "peer").run()
	peer.await("the address", func() bool { return peer.fake.addresses[a.Node] == a.Address })

	node := &v1alpha1.StorageNode{ObjectMeta: metav1.ObjectMeta{Name: a.Node}}
	lease := &coordinationv1.Lease{ObjectMeta: metav1.ObjectMeta{Namespace: a.Namespace, Name: kubeapi.LeaseName(a.Node)}}
	if exists(t, server, lease) {
		t.Error("claimed to be ready with no certificate")
	}
	for range 2 {
		apitest.Eventually(t, "a request", func() bool { return exists(t, server, node) && node.Status.CertificateRequest != "" })
		if s := node.Status; s.Zone != "east" || s.Capacity.String() != "2Gi" || s.Used.String() != "5Mi" || s.Free.String() != "1Gi" {
			t.Errorf("status is %+v", s)
		}
		var authority pki.Authority
		_, err := authority.Rotate(time.Now())
		apitest.Must(t, err)
		certificate, err := authority.Certify(a.Node, []byte(node.Status.CertificateRequest), nil, time.Now())
		apitest.Must(t, err)
		old := a.Identity.Roots()
		server.EditStatus(t, node, func() {
			node.Status.Certificate, node.Status.TrustBundle = string(certificate), string(authority.Bundle())
		})
		apitest.Eventually(t, "the new authority", func() bool { return !a.Identity.Roots().Equal(old) })
		apitest.Eventually(t, "the lease", func() bool { return exists(t, server, lease) && lease.OwnerReferences[0].UID == node.UID })
		apitest.Must(t, server.Delete(t.Context(), node))
	}
}

func TestUsageIsWrittenOnlyOnRealChange(t *testing.T) {
	const capacity = 1000 * mebibyte
	status := &v1alpha1.StorageNodeStatus{Capacity: *wholeMebibytes(capacity), Used: wholeMebibytes(100 * mebibyte), Free: wholeMebibytes(900 * mebibyte)}
	for _, c := range []struct {
		usedMiB, freeMiB int64
		rested, want     bool
	}{
		{100, 900, true, false},
		{100, 895, true, false},
		{100, 890, false, true},
		{103, 897, false, false},
		{103, 897, true, true},
		{90, 900, false, true},
	} {
		usage := engine.Usage{Capacity: capacity, Used: c.usedMiB*mebibyte + 1, Free: c.freeMiB * mebibyte}
		if got := usageMoved(status, usage, c.rested); got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}
