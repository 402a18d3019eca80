package controllers

import (
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

func (c *cluster) named(name string) metav1.ObjectMeta {
	return metav1.ObjectMeta{Namespace: c.namespace, Name: name}
}

// claimed waits for the volume's claim and a PersistentVolume that names it.
func (c *cluster) claimed(v *v1alpha1.ReplicatedVolume) (*corev1.PersistentVolumeClaim, *corev1.PersistentVolume) {
	c.t.Helper()
	c.awaitReason(v, v1alpha1.ConditionClaimed, "Claimed")
	claim := &corev1.PersistentVolumeClaim{ObjectMeta: c.named(v.Name)}
	pv := &corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{Name: "godwit-" + v.Status.VolumeID}}
	c.await(pv, "name the claim", func() bool { return c.exists(claim) && claim.DeletionTimestamp == nil && boundTo(pv, claim) })
	return claim, pv
}

// markBound plays kube-controller-manager.
func (c *cluster) markBound(claim *corev1.PersistentVolumeClaim, pv *corev1.PersistentVolume) {
	c.t.Helper()
	c.EditStatus(c.t, pv, func() { pv.Status.Phase = corev1.VolumeBound })
	c.await(claim, "be changed", func() bool { return metav1.HasAnnotation(claim.ObjectMeta, volumeSeenAnnotation) })
	c.EditStatus(c.t, claim, func() { claim.Status.Phase, claim.Status.Capacity = corev1.ClaimBound, pv.Spec.Capacity })
}

func (c *cluster) podUsing(claim string) *corev1.Pod {
	c.t.Helper()
	pod := &corev1.Pod{ObjectMeta: c.named("user"), Spec: corev1.PodSpec{
		NodeName:   "a",
		Containers: []corev1.Container{{Name: "main", Image: "unused"}},
		Volumes:    []corev1.Volume{{Name: "disk", VolumeSource: corev1.VolumeSource{PersistentVolumeClaim: &corev1.PersistentVolumeClaimVolumeSource{ClaimName: claim}}}},
	}}
	c.must(c.Create(c.t.Context(), pod))
	return pod
}

func (c *cluster) grantTo(v *v1alpha1.ReplicatedVolume, pod *corev1.Pod) {
	c.t.Helper()
	c.EditStatus(c.t, v, func() {
		v.Status.Revision++
		v.Status.Attachments = []v1alpha1.Attachment{{Grant: v.Status.Revision, Node: pod.Spec.NodeName, AccessMode: v1alpha1.ReadWriteMany,
			Pods: []v1alpha1.Holder{{Namespace: pod.Namespace, Name: pod.Name, UID: pod.UID}}}}
	})
}

// provision plays the CSI driver and its provisioner.
func (c *cluster) provision(claimName string) (*v1alpha1.ReplicatedVolume, *corev1.PersistentVolumeClaim) {
	c.t.Helper()
	v := c.create("pvc-1", "1Gi", 1, func(v *v1alpha1.ReplicatedVolume) {
		v.Annotations, v.Spec.ReclaimPolicy = map[string]string{v1alpha1.ProvisionedAnnotation: "pvc-1"}, v1alpha1.ReclaimRetain
	})
	c.await(v, "be initialised", func() bool { return kubeapi.Initialised(v) })
	claim := newClaim(v)
	claim.Name, claim.Spec.VolumeName = claimName, "pvc-"+string(v.UID)
	c.must(c.Create(c.t.Context(), claim))
	pv := newPersistentVolume(v, claim)
	pv.Name = claim.Spec.VolumeName
	c.must(c.Create(c.t.Context(), pv))
	return v, claim
}

func (c *cluster) awaitBlocked(v *v1alpha1.ReplicatedVolume, users string) {
	c.t.Helper()
	c.await(v, "wait for "+users, func() bool {
		blocked := meta.FindStatusCondition(v.Status.Conditions, v1alpha1.ConditionDeletionBlocked)
		return blocked != nil && strings.Contains(blocked.Message, "("+users+")")
	})
}

func TestClaimFromCreationToAdoption(t *testing.T) {
	c := newCluster(t, "a", "b")
	c.run()
	v := c.serving("a", "b")
	claim, pv := c.claimed(v)
	if pv.Spec.CSI.Driver != v1alpha1.DriverName || pv.Spec.CSI.VolumeHandle != v.Status.VolumeID || pv.Spec.PersistentVolumeReclaimPolicy != corev1.PersistentVolumeReclaimRetain ||
		claim.Spec.VolumeName != pv.Name || *claim.Spec.VolumeMode != corev1.PersistentVolumeBlock || claim.Spec.AccessModes[0] != corev1.ReadWriteMany {
		t.Fatalf("made %+v and %+v", claim.Spec, pv.Spec)
	}

	pod, first := c.podUsing("v"), claim.UID
	c.must(c.Delete(t.Context(), claim))
	c.awaitReason(v, v1alpha1.ConditionClaimed, "ClaimDeleting")
	if c.Reload(t, claim); claim.UID != first {
		t.Fatal("the claim went from under its pod")
	}
	c.must(c.Delete(t.Context(), pod, client.GracePeriodSeconds(0)))
	claim, pv = c.claimed(v)

	record := c.retain(v)
	if c.exists(claim) || c.exists(pv) {
		t.Fatal("the claim or the PersistentVolume outlived the volume")
	}
	claim, pv = c.claimed(c.create("v", "1Gi", 2, func(v *v1alpha1.ReplicatedVolume) {
		v.Spec.RetainedVolume, v.Spec.Claim.VolumeMode = record.Name, v1alpha1.VolumeModeFilesystem
	}))
	if pv.Spec.CSI.VolumeHandle != record.Name || pv.Spec.CSI.FSType != "ext4" || claim.Spec.AccessModes[0] != corev1.ReadWriteOnce {
		t.Errorf("the heir has %+v and %+v", claim.Spec, pv.Spec)
	}
}

func TestForeignClaimIsLeftAlone(t *testing.T) {
	c := newCluster(t, "a")
	c.run()
	foreign := &corev1.PersistentVolumeClaim{ObjectMeta: c.named("v"), Spec: corev1.PersistentVolumeClaimSpec{
		AccessModes: []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOnce},
		Resources:   corev1.VolumeResourceRequirements{Requests: corev1.ResourceList{corev1.ResourceStorage: resource.MustParse("1Mi")}},
	}}
	c.must(c.Create(t.Context(), foreign))
	version := foreign.ResourceVersion
	c.podUsing("v")
	v := c.serving("a")
	c.awaitReason(v, v1alpha1.ConditionClaimed, "NameTaken")
	c.awaitReason(v, v1alpha1.ConditionReady, "Serving")
	c.must(c.Delete(t.Context(), v))
	c.awaitGone(v)
	if c.Reload(t, foreign); foreign.ResourceVersion != version {
		t.Errorf("the claim became %+v", foreign)
	}

	v = c.create("v", "1Gi", 1)
	c.awaitReason(v, v1alpha1.ConditionClaimed, "NameTaken")
	c.Edit(t, foreign, func() { foreign.Finalizers = nil })
	c.must(c.Delete(t.Context(), foreign))
	c.claimed(v)
}

func TestCopiedManifestDoesNotTakeTheClaim(t *testing.T) {
	c := newCluster(t, "a")
	c.run()
	v := c.serving("a")
	claim, pv := c.claimed(v)
	c.podUsing("v")
	copied := c.create("copied", "1Gi", 1, func(copied *v1alpha1.ReplicatedVolume) { copied.Annotations = v.Annotations })
	c.awaitReason(copied, v1alpha1.ConditionReady, "StatusLost")
	c.must(c.Delete(t.Context(), copied))
	c.awaitGone(copied)
	if !c.exists(claim) || !c.exists(pv) || pv.DeletionTimestamp != nil {
		t.Error("deleting the copy harmed the original's claim")
	}
}

func TestClaimGrows(t *testing.T) {
	for _, mode := range []v1alpha1.VolumeMode{v1alpha1.VolumeModeBlock, v1alpha1.VolumeModeFilesystem} {
		t.Run(string(mode), func(t *testing.T) {
			c := newCluster(t, "a")
			stop := c.run()
			v := c.create("v", "1Gi", 1, func(v *v1alpha1.ReplicatedVolume) { v.Spec.Claim.VolumeMode = mode })
			claim, pv := c.claimed(v)
			c.markBound(claim, pv)
			grow := func(size string, onNode bool) {
				t.Helper()
				want := resource.MustParse(size)
				c.Edit(t, v, func() { v.Spec.Size = want })
				c.await(claim, "ask for "+size, func() bool { return claim.Spec.Resources.Requests.Storage().Equal(want) })
				c.Reload(t, pv)
				pending := claim.Status.AllocatedResourceStatuses[corev1.ResourceStorage] == corev1.PersistentVolumeClaimNodeResizePending
				if !pv.Spec.Capacity.Storage().Equal(want) || !claim.Status.AllocatedResources.Storage().Equal(want) ||
					pending != onNode || claim.Status.Capacity.Storage().Equal(want) == onNode {
					t.Fatalf("growing to %s left %v and %+v", size, pv.Spec.Capacity, claim.Status)
				}
			}
			grow("2Gi", mode == v1alpha1.VolumeModeFilesystem)
			c.grantTo(v, c.podUsing("v"))
			grow("3Gi", true)

			c.awaitReason(v, v1alpha1.ConditionClaimed, "Claimed")
			stop()
			idle := c.direct().term
			idle.live = nil // any use of it panics
			_, err := claimReconciler{idle}.Reconcile(t.Context(), reconcile.Request{NamespacedName: client.ObjectKeyFromObject(v)})
			c.must(err)
		})
	}
}

func TestDeletedVolumeIsRepairedUntilItsUsersAreGone(t *testing.T) {
	c := newCluster(t, "a", "b", "c")
	c.run()
	v := c.serving("a", "b")
	claim, pv := c.claimed(v)
	pod := c.podUsing("v")
	c.must(c.Delete(t.Context(), v))
	c.awaitBlocked(v, "pod user")
	c.grantTo(v, pod)
	c.awaitBlocked(v, "an attachment on a, pod user")

	node := storageNode("b")
	c.Edit(t, node, func() { node.Spec.Evacuate = true })
	c.awaitLayout(v, "a b c")
	c.requireNoTombstone()
	if c.Reload(t, claim); claim.DeletionTimestamp != nil {
		t.Fatal("the claim was deleted while in use")
	}

	c.EditStatus(t, v, func() { v.Status.Attachments = nil })
	c.EditStatus(t, pod, func() { pod.Status.Phase = corev1.PodSucceeded })
	order := tombstone(v.Status.VolumeID)
	c.awaitGone(v)
	if c.exists(claim) || c.exists(pv) || !c.exists(order) || len(order.Spec.Nodes) != 3 {
		t.Errorf("the claim or the PersistentVolume is left, or the tombstone is %+v", order.Spec)
	}
}

func TestAttachmentOvertakesRelease(t *testing.T) {
	c := newCluster(t, "a")
	stop := c.run()
	v := c.serving("a")
	stop()
	c.must(c.Delete(t.Context(), v))
	c.Edit(t, v, func() { v.Finalizers = []string{kubeapi.Finalizer} })
	r := c.direct()
	c.must(r.handOver(t.Context(), v))
	c.grantTo(v, c.podUsing("v"))
	_, err := r.step(t.Context(), v)
	c.must(err)
	c.Reload(t, v)
	c.requireNoTombstone()
}

func TestProvisionedVolumeWaitsForItsClaim(t *testing.T) {
	c := newCluster(t, "a")
	stop := c.run()
	v, claim := c.provision("data")
	stop()
	pod := c.podUsing("data")
	c.must(c.Delete(t.Context(), v))
	c.run()
	c.awaitBlocked(v, "claim data, pod user")
	c.must(c.Delete(t.Context(), claim))
	c.awaitBlocked(v, "pod user")
	c.must(c.Delete(t.Context(), pod, client.GracePeriodSeconds(0)))
	record := recordOf(v)
	c.awaitGone(v)
	if !c.exists(record) || c.exists(&corev1.PersistentVolumeClaim{ObjectMeta: c.named(v.Name)}) {
		t.Error("the data was not retained, or the volume was given a claim of its own")
	}
}

// The test deletes the contents as the namespace controller would, the claim first.
func TestNamespaceDeletionFinishes(t *testing.T) {
	c := newCluster(t, "a")
	c.run()
	v := c.serving("a")
	claim, pv := c.claimed(v)
	c.must(c.Delete(t.Context(), &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: c.namespace}}))
	c.await(v, "be refused a claim", func() bool {
		c.must(client.IgnoreNotFound(c.Delete(t.Context(), claim)))
		return meta.FindStatusCondition(v.Status.Conditions, v1alpha1.ConditionClaimed).Reason == "ClaimRefused"
	})
	c.retain(v)
	if c.exists(pv) {
		t.Error("the PersistentVolume is left")
	}
	c.requireNoTombstone()
}
