package lab

import (
	"fmt"
	"path/filepath"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/test/e2e/internal/layout"
)

// qemuUser is the user that virt-launcher runs as.
const qemuUser = 107

// Pod is a pod that uses a volume's claim.
type Pod struct {
	*corev1.Pod
	Writer
	Volume *Volume
}

// StartWriter creates a pod that writes to a volume, and does not wait for it.
func (l *Lab) StartWriter(volume *Volume, node string) *Pod {
	l.t.Helper()
	container := corev1.Container{Args: []string{"/dev/disk"}}
	if volume.Spec.Claim.VolumeMode == v1alpha1.VolumeModeFilesystem {
		container.Args = []string{"/disk/disk.img"}
	}
	return l.startPod(volume, node, container)
}

// Publish has a block volume published to an idle pod, and returns the pod and a
// path by which the host reaches the published device.
func (l *Lab) Publish(volume *Volume, node string) (*Pod, string) {
	l.t.Helper()
	pod := l.startPod(volume, node, corev1.Container{})
	l.Eventually(func() error {
		l.Must(l.Get(background, client.ObjectKeyFromObject(pod.Pod), pod.Pod))
		return Unless(Ready(*pod.Pod), "the pod %s is not ready", pod.Name)
	})
	var claim corev1.PersistentVolumeClaim
	l.Must(l.Get(background, client.ObjectKeyFromObject(volume), &claim))
	return pod, filepath.Join(l.procOf(node), "root", l.dir.KubeletDir(),
		"plugins/kubernetes.io/csi/volumeDevices/publish", claim.Spec.VolumeName, string(pod.UID))
}

func (l *Lab) startPod(volume *Volume, node string, container corev1.Container) *Pod {
	l.t.Helper()
	container.Name, container.Image = "writer", layout.WriterImage
	if volume.Spec.Claim.VolumeMode == v1alpha1.VolumeModeFilesystem {
		container.VolumeMounts = []corev1.VolumeMount{{Name: "disk", MountPath: "/disk"}}
	} else {
		container.VolumeDevices = []corev1.VolumeDevice{{Name: "disk", DevicePath: "/dev/disk"}}
	}
	user := new(int64(qemuUser))
	pod := &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{Namespace: volume.Namespace, GenerateName: volume.Name + "-" + node + "-"},
		Spec: corev1.PodSpec{
			NodeSelector:                 map[string]string{corev1.LabelHostname: node},
			RestartPolicy:                corev1.RestartPolicyNever,
			AutomountServiceAccountToken: new(false),
			SecurityContext:              &corev1.PodSecurityContext{RunAsUser: user, RunAsGroup: user, FSGroup: user},
			Containers:                   []corev1.Container{container},
			Volumes: []corev1.Volume{{Name: "disk", VolumeSource: corev1.VolumeSource{
				PersistentVolumeClaim: &corev1.PersistentVolumeClaimVolumeSource{ClaimName: volume.Name},
			}}},
		},
	}
	l.Must(l.Create(background, pod))
	l.t.Cleanup(func() { l.remove(pod) })
	log := filepath.Join(l.dir.PodLogs(node), fmt.Sprintf("%s_%s_%s", pod.Namespace, pod.Name, pod.UID), container.Name, "0.log")
	return &Pod{Pod: pod, Writer: Writer{Label: pod.Name, Output: log}, Volume: volume}
}

// Stop deletes a pod, and waits until its node has let go of it.
func (l *Lab) Stop(pod *Pod) {
	l.t.Helper()
	l.remove(pod.Pod)
}

// ForceDelete deletes a pod's object without waiting for its node.
func (l *Lab) ForceDelete(pod *Pod) {
	l.t.Helper()
	l.Must(l.Delete(background, pod.Pod, client.GracePeriodSeconds(0)))
}
