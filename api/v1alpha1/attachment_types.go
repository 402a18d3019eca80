package v1alpha1

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
)

// Attachment is the permission of some pods on one node to use a volume.
type Attachment struct {
	// Grant is the revision at which the attachment was added.
	// +kubebuilder:validation:Minimum=1
	Grant int64 `json:"grant"`
	// Node has the block device.
	Node string `json:"node"`
	// AccessMode is what the pods asked for.
	AccessMode AccessMode `json:"accessMode"`
	// Pods hold the attachment, until all of them are deleted or have finished.
	// +listType=map
	// +listMapKey=uid
	// +optional
	Pods []Holder `json:"pods,omitempty"`
	// Releasing is renewed by the node while it writes out what the pods left in
	// its cache. It puts off a forced revocation.
	// +optional
	Releasing *metav1.MicroTime `json:"releasing,omitempty"`
}

// Holder is a pod that uses a volume.
type Holder struct {
	// Namespace is the pod's namespace.
	Namespace string `json:"namespace"`
	// Name is the pod's name.
	Name string `json:"name"`
	// UID tells the pod from a later one of the same name.
	UID types.UID `json:"uid"`
}
