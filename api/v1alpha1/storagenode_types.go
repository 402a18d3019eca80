package v1alpha1

import (
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// StorageNodeSpec is what an administrator wants of a node.
type StorageNodeSpec struct {
	// Unschedulable keeps new copies off the node.
	// +optional
	Unschedulable bool `json:"unschedulable,omitempty"`
	// Evacuate keeps new copies off the node and moves those it has to others.
	// +optional
	Evacuate bool `json:"evacuate,omitempty"`
	// OvercommitPercent limits the summed sizes of the node's copies to this
	// share of its capacity: 100 allows no overcommit. Unset, the controller's
	// --overcommit-percent applies, which by default is no limit.
	// +kubebuilder:validation:XValidation:rule="self >= 1",message="overcommitPercent must be at least 1: use 100 to forbid overcommit, or leave it out for the cluster's default"
	// +optional
	OvercommitPercent *int32 `json:"overcommitPercent,omitempty"`
	// SpaceWarningPercent is how full the pool is when the condition SpaceLow turns
	// true. Unset, the controller's --space-warning-percent applies, which by default is 80.
	// +kubebuilder:validation:XValidation:rule="self >= 10 && self <= 100",message="spaceWarningPercent must be from 10 to 100: use 80 to be warned while a fifth is free, or leave it out for the cluster's default"
	// +optional
	SpaceWarningPercent *int32 `json:"spaceWarningPercent,omitempty"`
}

// StorageNodeStatus is what a node's agent and the controller know of it.
type StorageNodeStatus struct {
	// Address is the HOST:PORT at which other agents reach this one.
	// +optional
	Address string `json:"address,omitempty"`
	// Version is the release of the agent that last ran.
	// +optional
	Version string `json:"version,omitempty"`
	// Zone is the failure domain. A volume's copies are spread over zones.
	// +optional
	Zone string `json:"zone,omitempty"`
	// Capacity is the size of the node's pool.
	// +optional
	Capacity resource.Quantity `json:"capacity,omitzero"`
	// Used is the space that copies take.
	// +optional
	Used *resource.Quantity `json:"used,omitempty"`
	// Free is the space left for new data.
	// +optional
	Free *resource.Quantity `json:"free,omitempty"`
	// Copies is the number of volumes, retained ones included, that have a copy on the node.
	// +optional
	Copies *int32 `json:"copies,omitempty"`
	// Promised sums the sizes of those volumes. It exceeds Capacity on a node that is overcommitted.
	// +optional
	Promised *resource.Quantity `json:"promised,omitempty"`
	// OvercommitPercent is the limit in force: the node's own, or else the cluster's. Unset, there is none.
	// +optional
	OvercommitPercent int32 `json:"overcommitPercent,omitempty"`
	// CertificateRequest is the agent's standing request for a certificate, in PEM.
	// +kubebuilder:validation:MaxLength=8192
	// +optional
	CertificateRequest string `json:"certificateRequest,omitempty"`
	// Certificate is the controller's answer, in PEM.
	// +kubebuilder:validation:MaxLength=8192
	// +optional
	Certificate string `json:"certificate,omitempty"`
	// TrustBundle holds the authorities that sign the agents' certificates, in PEM.
	// +kubebuilder:validation:MaxLength=65536
	// +optional
	TrustBundle string `json:"trustBundle,omitempty"`
	// Conditions are Ready, SpaceLow, Drainable and Evacuated.
	// +listType=map
	// +listMapKey=type
	// +optional
	Conditions []metav1.Condition `json:"conditions,omitempty"`
}

// StorageNode is an agent and its pool. The agent creates it.
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:scope=Cluster,shortName=sn;snode,categories=godwit
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name="Zone",type=string,JSONPath=`.status.zone`
// +kubebuilder:printcolumn:name="Capacity",type=string,JSONPath=`.status.capacity`
// +kubebuilder:printcolumn:name="Used",type=string,JSONPath=`.status.used`
// +kubebuilder:printcolumn:name="Free",type=string,JSONPath=`.status.free`
// +kubebuilder:printcolumn:name="Promised",type=string,JSONPath=`.status.promised`
// +kubebuilder:printcolumn:name="Low",type=string,JSONPath=`.status.conditions[?(@.type=="SpaceLow")].status`
// +kubebuilder:printcolumn:name="Copies",type=integer,JSONPath=`.status.copies`,priority=1
// +kubebuilder:printcolumn:name="Overcommit",type=integer,JSONPath=`.status.overcommitPercent`,priority=1
// +kubebuilder:printcolumn:name="Unschedulable",type=boolean,JSONPath=`.spec.unschedulable`
// +kubebuilder:printcolumn:name="Evacuated",type=string,JSONPath=`.status.conditions[?(@.type=="Evacuated")].status`
// +kubebuilder:printcolumn:name="Address",type=string,JSONPath=`.status.address`,priority=1
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
type StorageNode struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// +optional
	Spec StorageNodeSpec `json:"spec"`
	// +optional
	Status StorageNodeStatus `json:"status,omitzero"`
}

// StorageNodeList is a list of StorageNodes.
// +kubebuilder:object:root=true
type StorageNodeList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`

	Items []StorageNode `json:"items"`
}
