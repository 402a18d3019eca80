package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// VolumeTombstoneSpec names the copies to free.
// +kubebuilder:validation:XValidation:rule="self == oldSelf",message="a tombstone cannot change: delete it and create another"
type VolumeTombstoneSpec struct {
	// VolumeID names the data.
	// +kubebuilder:validation:MaxLength=36
	// +kubebuilder:validation:XValidation:rule="self.matches('^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$')",message="volumeID must be a UUID in lower case: copy it from the volume's status.volumeID"
	VolumeID string `json:"volumeID"`
	// Nodes must each free their copy.
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=1024
	// +kubebuilder:validation:items:MaxLength=253
	// +listType=set
	Nodes []string `json:"nodes"`
}

// VolumeTombstoneStatus holds the agents' acknowledgements.
type VolumeTombstoneStatus struct {
	// Freed lists the nodes that no longer hold a copy.
	// +listType=set
	// +optional
	Freed []string `json:"freed,omitempty"`
}

// VolumeTombstone orders nodes to free their copies of a volume. Nothing else
// frees data. The controller deletes it when every node has obeyed.
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:scope=Cluster,shortName=vtomb,categories=godwit
// +kubebuilder:printcolumn:name="Nodes",type=string,JSONPath=`.spec.nodes`
// +kubebuilder:printcolumn:name="Freed",type=string,JSONPath=`.status.freed`
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
type VolumeTombstone struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	Spec VolumeTombstoneSpec `json:"spec"`
	// +optional
	Status VolumeTombstoneStatus `json:"status,omitzero"`
}

// VolumeTombstoneList is a list of VolumeTombstones.
// +kubebuilder:object:root=true
type VolumeTombstoneList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`

	Items []VolumeTombstone `json:"items"`
}
