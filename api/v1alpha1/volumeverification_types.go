package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// VerificationResult is what a verification found of one copy.
// +kubebuilder:validation:Enum=Equal;Mended;Unreadable;Differs
type VerificationResult string

// The results. A copy has the last that applies.
const (
	// CopyEqual is whole, and holds what the first copy does.
	CopyEqual VerificationResult = "Equal"
	// CopyMended is so too, now that its bad blocks are replaced.
	CopyMended VerificationResult = "Mended"
	// CopyUnreadable has damage that no other copy could mend.
	CopyUnreadable VerificationResult = "Unreadable"
	// CopyDiffers holds other data than the first copy.
	CopyDiffers VerificationResult = "Differs"
)

// VolumeVerificationSpec says what to verify.
type VolumeVerificationSpec struct {
	// Volume names a ReplicatedVolume of this namespace.
	// +kubebuilder:validation:MaxLength=253
	// +kubebuilder:validation:XValidation:rule="self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')",message="volume must be the name of a ReplicatedVolume: use one that kubectl get replicatedvolumes lists"
	Volume string `json:"volume"`
}

// ByteRange is a part of a volume.
type ByteRange struct {
	// Offset is its first byte.
	Offset int64 `json:"offset"`
	// Length is in bytes.
	Length int64 `json:"length"`
}

// VerifiedCopy is one copy in a verification. Blocks have 4 KiB.
type VerifiedCopy struct {
	// Node holds the copy.
	Node string `json:"node"`
	// ID is the copy's replica ID.
	ID string `json:"id"`
	// Result is set once the verification has completed.
	// +optional
	Result VerificationResult `json:"result,omitempty"`
	// ScrubbedTo is the offset below which the copy has been read. It ends beyond the volume.
	// +optional
	ScrubbedTo int64 `json:"scrubbedTo,omitempty"`
	// ReadBytes is how much has been read from its disk.
	// +optional
	ReadBytes int64 `json:"readBytes,omitempty"`
	// MendedBlocks counts the bad blocks and map pages that were replaced.
	// +optional
	MendedBlocks int64 `json:"mendedBlocks,omitempty"`
	// UnreadableBlocks counts the bad blocks that could not be.
	// +optional
	UnreadableBlocks int64 `json:"unreadableBlocks,omitempty"`
	// Unreadable lists the first of those.
	// +kubebuilder:validation:MaxItems=64
	// +listType=atomic
	// +optional
	Unreadable []ByteRange `json:"unreadable,omitempty"`
	// DifferingBlocks counts the blocks that are not as on the first copy that was compared.
	// +optional
	DifferingBlocks int64 `json:"differingBlocks,omitempty"`
	// Differs lists the first of those.
	// +kubebuilder:validation:MaxItems=64
	// +listType=atomic
	// +optional
	Differs []ByteRange `json:"differs,omitempty"`
	// Fault says why the copy could not be read to its end, and was not compared.
	// +optional
	Fault string `json:"fault,omitempty"`
}

// VolumeVerificationStatus says how far a verification has come.
type VolumeVerificationStatus struct {
	// VolumeID is the volume's, once the verification has begun.
	// +optional
	VolumeID string `json:"volumeID,omitempty"`
	// Size is the volume's at that time, in bytes.
	// +optional
	Size int64 `json:"size,omitempty"`
	// Copies lists the in-sync set at that time, the primary first.
	// +listType=map
	// +listMapKey=node
	// +optional
	Copies []VerifiedCopy `json:"copies,omitempty"`
	// ComparedTo is the offset below which they have been compared. It ends beyond the volume.
	// +optional
	ComparedTo int64 `json:"comparedTo,omitempty"`
	// Conditions are Completed, Intact and Failed.
	// +listType=map
	// +listMapKey=type
	// +optional
	Conditions []metav1.Condition `json:"conditions,omitempty"`
}

// VolumeVerification scrubs the in-sync copies of a volume and compares them,
// while it is in use. It runs once. Deleting it stops it.
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:shortName=vverify,categories=godwit
// +kubebuilder:printcolumn:name="Volume",type=string,JSONPath=`.spec.volume`
// +kubebuilder:printcolumn:name="Completed",type=string,JSONPath=`.status.conditions[?(@.type=="Completed")].status`
// +kubebuilder:printcolumn:name="Intact",type=string,JSONPath=`.status.conditions[?(@.type=="Intact")].status`
// +kubebuilder:printcolumn:name="Reason",type=string,JSONPath=`.status.conditions[?(@.type=="Completed")].reason`
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
type VolumeVerification struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// +kubebuilder:validation:XValidation:rule="self == oldSelf",message="a verification runs once and cannot change: create another"
	Spec VolumeVerificationSpec `json:"spec"`
	// +optional
	Status VolumeVerificationStatus `json:"status,omitzero"`
}

// VolumeVerificationList is a list of VolumeVerifications.
// +kubebuilder:object:root=true
type VolumeVerificationList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`

	Items []VolumeVerification `json:"items"`
}
