package v1alpha1

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
)

// VolumeReference identifies one ReplicatedVolume object.
type VolumeReference struct {
	// Namespace is the volume's.
	Namespace string `json:"namespace"`
	// Name is the volume's.
	Name string `json:"name"`
	// UID tells the volume from a later one of the same name.
	UID types.UID `json:"uid"`
}

// RetainedVolumeSpec is the last status of a deleted volume. It is a spec so
// that backups, which commonly leave status out, keep it.
type RetainedVolumeSpec struct {
	// ReclaimPolicy is Retain until an administrator sets it to Delete, which
	// frees the data.
	// +kubebuilder:default=Retain
	// +kubebuilder:validation:XValidation:rule="oldSelf != 'Delete' || self == 'Delete'",message="the data is already being freed: reclaimPolicy cannot return to Retain"
	// +optional
	ReclaimPolicy ReclaimPolicy `json:"reclaimPolicy,omitempty"`
	// Holder is the volume that last held the data, or is adopting it. Only a
	// volume of the same namespace can adopt it.
	Holder VolumeReference `json:"holder"`
	// Size is in bytes.
	// +kubebuilder:validation:Minimum=0
	Size int64 `json:"size"`

	Membership `json:",inline"`

	// Replicas lists the copies.
	// +listType=map
	// +listMapKey=node
	// +optional
	Replicas []Replica `json:"replicas,omitempty"`
	// Source says where the blocks are that the volume had yet to fetch.
	// +optional
	Source *SourceStatus `json:"source,omitempty"`
}

// RetainedVolume records the data of a volume that was deleted under the policy
// Retain. Its name is the volume ID. Deleting it frees nothing.
// +kubebuilder:object:root=true
// +kubebuilder:resource:scope=Cluster,shortName=retvol,categories=godwit
// +kubebuilder:validation:XValidation:rule="self.metadata.name.matches('^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$')",message="the name must be the volume ID: copy it from the volume's status.volumeID"
// +kubebuilder:printcolumn:name="Namespace",type=string,JSONPath=`.spec.holder.namespace`
// +kubebuilder:printcolumn:name="Volume",type=string,JSONPath=`.spec.holder.name`
// +kubebuilder:printcolumn:name="Bytes",type=integer,JSONPath=`.spec.size`
// +kubebuilder:printcolumn:name="Policy",type=string,JSONPath=`.spec.reclaimPolicy`
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
type RetainedVolume struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	Spec RetainedVolumeSpec `json:"spec"`
}

// RetainedVolumeList is a list of RetainedVolumes.
// +kubebuilder:object:root=true
type RetainedVolumeList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`

	Items []RetainedVolume `json:"items"`
}
