package doctor

import (
	"os"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/pki"
)

func TestKubernetesReleases(t *testing.T) {
	for release, want := range map[string]Result{"v1.33.9": Failed, "v1.34.0-rc.1": OK, "v1.35.2-eks-4096722": OK, "v1.34.1+k3s1": OK, "": Failed} {
		if got := kubernetes(release); got.result != want {
			t.Errorf("%s: %+v", release, got)
		}
	}
	if chart, err := os.ReadFile("../../charts/godwit/Chart.yaml"); err != nil || !strings.Contains(string(chart), ">="+oldestKubernetes+".0") {
		t.Errorf("the chart does not ask for Kubernetes %s: %v", oldestKubernetes, err)
	}
}

func TestNodes(t *testing.T) {
	node := func(name, system, kernel string, taints ...corev1.Taint) (n corev1.Node) {
		n.Name, n.Spec.Taints, n.Status.NodeInfo = name, taints, corev1.NodeSystemInfo{OperatingSystem: system, KernelVersion: kernel}
		n.Status.Conditions = []corev1.NodeCondition{{Type: corev1.NodeReady, Status: corev1.ConditionTrue}}
		return n
	}
	nodes := []corev1.Node{node("a", "linux", "6.12.9"), node("b", "windows", "10.0"), node("c", "linux", "5.14.0-570.el9", corev1.Taint{Effect: corev1.TaintEffectNoSchedule})}
	if got := judgeNodes(nodes); len(got) != 2 || got[0].result != Warning || !strings.HasSuffix(got[1].detail, ": c.") {
		t.Errorf("got %+v", got)
	}
	if got := judgeNodes(append(nodes[:2], node("d", "linux", "7.0.1"))); len(got) != 1 || got[0].result != OK {
		t.Errorf("got %+v", got)
	}
}

func TestCertificatesAge(t *testing.T) {
	now, authority, identity := time.Now(), &pki.Authority{}, pki.NewIdentity(t.TempDir(), "a")
	must := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	_, err := authority.Rotate(now)
	must(err)
	must(identity.Load())
	request, err := identity.Request(nil)
	must(err)
	certificate, err := authority.Certify("a", request, nil, now)
	must(err)
	nodes := []v1alpha1.StorageNode{{Status: v1alpha1.StorageNodeStatus{Certificate: string(certificate), TrustBundle: string(authority.Bundle())}}}
	for days, want := range map[int]Result{0: OK, 130: OK, 300: Warning, 400: Failed} {
		if got := (cluster{}).certificates(nodes, now.AddDate(0, 0, days)); got[0].result != want {
			t.Errorf("after %d days: %+v", days, got)
		}
	}
}

func TestMixedReleases(t *testing.T) {
	for releases, want := range map[string]string{"v1 v1": "every agent", "v1 v2": "several releases", "v2 v2": "This program is v1"} {
		var nodes []v1alpha1.StorageNode
		for release := range strings.FieldsSeq(releases) {
			nodes = append(nodes, v1alpha1.StorageNode{Status: v1alpha1.StorageNodeStatus{Version: release}})
		}
		if got := (cluster{}).versions(nodes, "v1"); !strings.Contains(got.detail, want) {
			t.Errorf("%s: %+v", releases, got)
		}
	}
}
