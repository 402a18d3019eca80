package kubeapi

import (
	"slices"
	"strings"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
)

// Finalizer holds a deleted volume until a VolumeTombstone or a RetainedVolume
// accounts for its data.
const Finalizer = "storage.godwit.io/data"

// DefaultNamespace is where Godwit is usually installed.
const DefaultNamespace = "godwit-system"

// ControllerLease is held by the leading controller, in Godwit's own namespace.
const ControllerLease = "godwit-controller"

// ManualClass is the StorageClass of the claims that the controller makes. They
// need one because admission lets a claim grow only if its class allows that.
const ManualClass = "godwit-manual"

// An agent renews its lease every LeaseRenewal, and its node is not ready after
// LeaseDuration without one. The data path does not depend on this lease.
const (
	LeaseRenewal  = 2 * time.Second
	LeaseDuration = 8 * time.Second
)

const (
	leasePrefix = "node-"
	sectorBytes = 512
)

// LeaseName names the lease of a node's agent.
func LeaseName(node string) string { return leasePrefix + node }

// LeaseNode is the inverse of LeaseName.
func LeaseNode(lease string) (node string, ok bool) { return strings.CutPrefix(lease, leasePrefix) }

// Bad reports whether a condition says that something is not well.
func Bad(c metav1.Condition) bool {
	switch c.Type {
	case v1alpha1.ConditionDegraded, v1alpha1.ConditionDiskFull, v1alpha1.ConditionSpaceLow, v1alpha1.ConditionStatusLost,
		v1alpha1.ConditionDeletionBlocked, v1alpha1.ConditionFailed, v1alpha1.ConditionDamaged:
		return c.Status == metav1.ConditionTrue
	}
	return c.Status == metav1.ConditionFalse
}

// NodeReady reports whether the controller last found the node's agent alive.
func NodeReady(node *v1alpha1.StorageNode) bool {
	return meta.IsStatusConditionTrue(node.Status.Conditions, v1alpha1.ConditionReady)
}

// Initialised reports whether agents may act on the volume's status.
func Initialised(v *v1alpha1.ReplicatedVolume) bool {
	return v.Status.VolumeID != "" && v.Annotations[v1alpha1.VolumeIDAnnotation] == v.Status.VolumeID
}

// StatusLost reports whether the volume may have data that its status does not know of.
func StatusLost(v *v1alpha1.ReplicatedVolume) bool {
	return v.Status.VolumeID == "" && v.Annotations[v1alpha1.VolumeIDAnnotation] != ""
}

// Released reports whether the object has given up its data. It counts as gone
// from then on, although another finalizer may keep it in sight.
func Released(v *v1alpha1.ReplicatedVolume) bool {
	return v.DeletionTimestamp != nil && !slices.Contains(v.Finalizers, Finalizer)
}

// WantedSize is spec.size in bytes, rounded up to a whole sector.
func WantedSize(v *v1alpha1.ReplicatedVolume) int64 {
	return (v.Spec.Size.Value() + sectorBytes - 1) / sectorBytes * sectorBytes
}

// ReplicaOn returns the entry of the copy placed on a node, or nil.
func ReplicaOn(status *v1alpha1.ReplicatedVolumeStatus, node string) *v1alpha1.Replica {
	for i := range status.Replicas {
		if status.Replicas[i].Node == node {
			return &status.Replicas[i]
		}
	}
	return nil
}

// HealthyMember reports whether the copy works and is, by its ID, in the in-sync set.
func HealthyMember(status *v1alpha1.ReplicatedVolumeStatus, r v1alpha1.Replica) bool {
	return r.Fault == "" && slices.Contains(status.InSync, v1alpha1.Member{ID: r.ID, Node: r.Node})
}

// InSet reports whether the in-sync set names the node, under any replica ID.
func InSet(status *v1alpha1.ReplicatedVolumeStatus, node string) bool {
	return slices.ContainsFunc(status.InSync, func(m v1alpha1.Member) bool { return m.Node == node })
}

// Needed reports whether the volume still counts on a node's copy. A needed
// copy is never freed.
func Needed(status *v1alpha1.ReplicatedVolumeStatus, node string) bool {
	r := ReplicaOn(status, node)
	return (r != nil && !r.Leaving) || InSet(status, node) || status.Primary == node || status.Promote == node
}
