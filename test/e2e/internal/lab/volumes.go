package lab

import (
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/test/e2e/internal/layout"
)

// VolumeSize is a little over the smallest that mkfs.xfs accepts.
const VolumeSize = 320 << 20

// Volume is a ReplicatedVolume in the default namespace.
type Volume = sandbox.Volume

// NewVolume makes a volume with a copy on each of the nodes, and waits until its
// claim is bound. It is deleted when the test ends.
func (l *Lab) NewVolume(name string, claim v1alpha1.Claim, nodes ...string) *Volume {
	l.t.Helper()
	defer l.PlaceOnlyOn(nodes...)()
	volume := sandbox.NewVolume("", VolumeSize, int32(len(nodes)))
	volume.GenerateName, volume.Spec.Claim = name+"-", claim
	l.Must(l.Create(background, volume))
	l.t.Cleanup(func() { l.remove(volume) })
	l.Eventually(func() error {
		var claim corev1.PersistentVolumeClaim
		if err := l.Get(background, client.ObjectKeyFromObject(volume), &claim); err != nil {
			return err
		}
		return Unless(claim.Status.Phase == corev1.ClaimBound, "the claim %s is %s", claim.Name, claim.Status.Phase)
	})
	return l.Await(volume, sandbox.Healthy)
}

// PlaceOnlyOn waits until the nodes can take new copies, and keeps those off all others.
func (l *Lab) PlaceOnlyOn(nodes ...string) (lift func()) {
	l.t.Helper()
	allow := func(nodes []string) {
		for _, name := range layout.Nodes {
			node := &v1alpha1.StorageNode{ObjectMeta: metav1.ObjectMeta{Name: name}}
			l.Merge(node, fmt.Sprintf(`{"spec": {"unschedulable": %t}}`, !slices.Contains(nodes, name)))
		}
	}
	for _, node := range nodes {
		l.AwaitStorageNode(node, true)
	}
	allow(nodes)
	return l.undo(func() { allow(layout.Nodes) })
}

// AwaitStorageNode waits until the controller takes a node's agent for alive, or for dead.
func (l *Lab) AwaitStorageNode(name string, ready bool) {
	l.t.Helper()
	l.Eventually(func() error {
		var node v1alpha1.StorageNode
		if err := l.Get(background, client.ObjectKey{Name: name}, &node); err != nil {
			return err
		}
		return Unless(meta.IsStatusConditionTrue(node.Status.Conditions, v1alpha1.ConditionReady) == ready,
			"the StorageNode %s has the conditions %v", name, node.Status.Conditions)
	})
}

// Merge applies a JSON merge patch.
func (l *Lab) Merge(object client.Object, patch string) {
	l.t.Helper()
	l.Must(l.Patch(background, object, client.RawPatch(types.MergePatchType, []byte(patch))))
}

// Current returns a volume as it is now.
func (l *Lab) Current(volume *Volume) *Volume {
	l.t.Helper()
	current := &Volume{}
	l.Must(l.Get(background, client.ObjectKeyFromObject(volume), current))
	return current
}

// Await returns a volume once it satisfies want.
func (l *Lab) Await(volume *Volume, want func(*Volume) bool) *Volume {
	l.t.Helper()
	l.Eventually(func() error {
		volume = l.Current(volume)
		status, _ := yaml.Marshal(volume.Status)
		return Unless(want(volume), "the volume %s has the status\n%s", volume.Name, status)
	})
	return volume
}

// remove deletes an object, and waits until it is gone.
func (l *Lab) remove(object client.Object) {
	l.t.Helper()
	l.Must(client.IgnoreNotFound(l.Delete(background, object)))
	l.Eventually(func() error {
		err := l.Get(background, client.ObjectKeyFromObject(object), object)
		return Unless(apierrors.IsNotFound(err), "%s has not gone (error %v, finalizers %v)", object.GetName(), err, object.GetFinalizers())
	})
}
