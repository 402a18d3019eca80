package e2e

import (
	"testing"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/test/e2e/internal/lab"
)

// testKustomize has the API server judge the base, which has the sidecars and every default.
func testKustomize(_ *testing.T, l *lab.Lab) {
	l.Kubectl("apply", "--server-side", "--filename", l.Source("config", "default", "namespace.yaml"))
	l.Kubectl("apply", "--server-side", "--force-conflicts", "--dry-run=server", "--validate=strict", "--warnings-as-errors",
		"--kustomize", l.Source("config", "default"))
}

func testReinstall(t *testing.T, l *lab.Lab) {
	authority := func() string {
		return l.Kubectl("get", "secret", "godwit-ca", "--namespace", lab.Namespace, "-o", "jsonpath={.metadata.uid}")
	}
	volume := l.NewVolume("kept", ext4, "node-2", "node-3")
	pod := l.StartWriter(volume, "node-2")
	last, before := l.Verify(pod.Writer), authority()
	l.Stop(pod)

	l.Helm("uninstall")
	l.Eventually(func() error {
		var pods corev1.PodList
		l.Must(l.List(t.Context(), &pods, client.InNamespace(lab.Namespace)))
		return lab.Unless(len(pods.Items) == 0, "%d pods are left", len(pods.Items))
	})
	if kept := l.Current(volume); kept.DeletionTimestamp != nil || kept.Status.VolumeID != volume.Status.VolumeID {
		t.Errorf("the uninstall did not leave the volume alone: %+v", kept)
	}

	l.Install(l.Source("charts", "godwit"), l.Tag())
	l.Eventually(l.RolledOut)
	l.Succeeds(l.StartWriter(volume, "node-1").Writer, last)
	if after := authority(); after != before {
		t.Error("the certificate authority was made anew")
	}
}
