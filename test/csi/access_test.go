package csi

import (
	"errors"
	"os"
	"testing"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
)

func inEachMode(t *testing.T, test func(*testing.T, *volume)) {
	t.Parallel()
	for name, capability := range map[string]*spec.VolumeCapability{"block": block(rwo), "ext4": filesystem("ext4"), "xfs": filesystem("xfs")} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, newDriver(t).create(300*mib, capability))
		})
	}
}

func TestReadWriteOnceIsSharedOnOneNodeAndMovesOnceReleased(t *testing.T) {
	inEachMode(t, func(t *testing.T, v *volume) {
		first := v.use("node-1")
		revision := v.object().Status.Revision
		second := v.use("node-1")
		if first.deviceNumber() != second.deviceNumber() || v.object().Status.Revision != revision {
			t.Fatalf("the second pod got another device or grant: %+v", v.attachments())
		}
		elsewhere := v.user("node-2")
		v.refused(elsewhere.publish(), codes.FailedPrecondition, first.pod.Name)
		v.refused(v.delete(), codes.FailedPrecondition, "in use")
		v.Must(first.unpublish())
		v.refused(second.unstage(), codes.FailedPrecondition, "still published")

		// A pod that is only being deleted may still run.
		v.Must(v.Client().Delete(v.Ctx, second.pod))
		v.refused(elsewhere.publish(), codes.FailedPrecondition, second.pod.Name)
		file := second.open()
		v.Must(errors.Join(cache(file, "unsynced"), file.Close()))
		v.Must(second.unpublish())
		v.Must(elsewhere.publish())
		elsewhere.expect("unsynced")
		v.Must(second.unstage())
		elsewhere.leave()
		if v.devices() != 0 || len(v.attachments()) != 0 {
			t.Errorf("%d devices and %+v are left", v.devices(), v.attachments())
		}
	})
}

func TestReadWriteOncePodRefusesASecondPod(t *testing.T) {
	t.Parallel()
	v := newDriver(t).create(mib, block(rwop))
	first, second := v.use("node-1"), v.user("node-1")
	v.refused(second.publish(), codes.FailedPrecondition, first.pod.Name)
	v.Must(first.publish())
	first.pod.Status.Phase = corev1.PodSucceeded
	v.Must(v.Client().Status().Update(v.Ctx, first.pod))
	v.Must(second.publish())
	v.refused(first.publish(), codes.FailedPrecondition, "finished")
	v.Must(first.unpublish())
	second.write("mine")
	second.leave()
}

func TestReadWriteManyIsCoherentAndFencesOnlyTheGone(t *testing.T) {
	t.Parallel()
	v := newDriver(t).create(mib, block(rwx))
	source, target := v.use("node-1"), v.use("node-2")
	source.write("migrating")
	target.expect("migrating")
	stale := source.open()
	v.forceDelete(source.pod)
	third := v.use("node-3")
	v.expectFenced(stale)
	target.write("still mine")
	third.expect("still mine")
	stale.Close()
	for _, u := range []*user{source, target, third} {
		u.leave()
	}
}

func TestReplacementOfAForceDeletedPodFencesItAndKeepsItsCachedWrites(t *testing.T) {
	inEachMode(t, func(t *testing.T, v *volume) {
		old := v.use("node-1")
		for _, node := range []string{"node-1", "node-2"} {
			stale := old.open()
			v.Must(cache(stale, "cached before "+node))
			v.forceDelete(old.pod)
			replacement := v.use(node)
			if replacement.deviceNumber() == old.deviceNumber() {
				t.Fatal("the replacement shares the old pod's device")
			}
			v.expectFenced(stale)
			replacement.expect("cached before " + node)
			stale.Close()
			v.Must(old.unpublish())
			replacement.write("new")
			if node != old.node {
				v.Must(old.unstage())
			}
			old = replacement
		}
		old.leave()
		if n := v.devices(); n != 0 {
			t.Errorf("%d devices are left", n)
		}
	})
}

func TestHotpluggedDeviceLastsAsLongAsItsVM(t *testing.T) {
	t.Parallel()
	v := newDriver(t).create(mib, block(rwop))
	launcher := v.newPod("node-1")
	hotplug := func(pod *corev1.Pod) {
		pod.Labels = map[string]string{"kubevirt.io": "hotplug-disk"}
		pod.OwnerReferences = []metav1.OwnerReference{*metav1.NewControllerRef(launcher, corev1.SchemeGroupVersion.WithKind("Pod"))}
	}
	first := v.use("node-1", hotplug)
	guest, number := first.open(), first.deviceNumber()
	v.forceDelete(first.pod)
	v.Must(first.unpublish())
	v.Must(store(guest, "between pods"))

	second := v.use("node-1", hotplug)
	if second.deviceNumber() != number {
		t.Fatal("the next attachment pod got another device")
	}
	v.Must(store(guest, "under the second"))
	v.forceDelete(launcher)
	v.awaitReleased()
	v.expectFenced(guest)
	second.leave()
}

func TestReadOnlyPublishBesideAWriter(t *testing.T) {
	inEachMode(t, func(t *testing.T, v *volume) {
		reader := v.user("node-1")
		reader.readOnly = true
		v.Must(reader.publish())
		writer := v.use("node-1")
		writer.write("shared")
		reader.expect("shared")
		file, err := os.OpenFile(reader.file(), os.O_RDWR, 0)
		if err == nil {
			err = errors.Join(cache(file, "forbidden"), file.Close())
		}
		if err == nil {
			t.Error("a write through a read-only publish succeeded")
		}
		reader.readOnly = false
		v.refused(reader.publish(), codes.AlreadyExists, "another way")
		v.Must(reader.unpublish())
		writer.expect("shared")
		writer.leave()
	})
}

func TestAnotherNamespaceNeedsAPersistentVolume(t *testing.T) {
	t.Parallel()
	v := newDriver(t).create(mib, block(rwx))
	namespace := &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: unique("tenant")}}
	v.Must(v.Client().Create(v.Ctx, namespace))
	stranger := v.user("node-1", func(pod *corev1.Pod) { pod.Namespace = namespace.Name })
	v.refused(stranger.publish(), codes.PermissionDenied, "another namespace")

	pv := &corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{Name: unique("lent")}, Spec: corev1.PersistentVolumeSpec{
		Capacity:               corev1.ResourceList{corev1.ResourceStorage: resource.MustParse("1Mi")},
		AccessModes:            []corev1.PersistentVolumeAccessMode{corev1.ReadWriteMany},
		ClaimRef:               &corev1.ObjectReference{Namespace: namespace.Name, Name: "lent"},
		PersistentVolumeSource: corev1.PersistentVolumeSource{CSI: &corev1.CSIPersistentVolumeSource{Driver: v1alpha1.DriverName, VolumeHandle: v.id}},
	}}
	v.Must(v.Client().Create(v.Ctx, pv))
	v.Must(stranger.publish())
	stranger.leave()
	v.Must(client.IgnoreNotFound(v.Client().Delete(v.Ctx, pv)))
}

func TestControllerRevokesWhatNobodyAsksFor(t *testing.T) {
	t.Parallel()
	v := newDriver(t).create(mib, block(rwx))
	// An agent does not notice the end of a pod that is bound to another node.
	u, bystander := v.use("node-1", func(pod *corev1.Pod) { pod.Spec.NodeName = "unwatched" }), v.use("node-2")
	stale := u.open()
	v.forceDelete(u.pod)
	v.Eventually(func() error { return want(len(v.attachments()) == 1, "one attachment") })
	v.expectFenced(stale)
	bystander.write("still mine")
	u.leave()
	bystander.leave()
}
