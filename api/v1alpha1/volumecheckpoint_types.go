package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// CheckpointIDAnnotation repeats status.id once a checkpoint is Ready. An object
// that has it and no status is read from the repository instead of being taken.
const CheckpointIDAnnotation = "storage.godwit.io/checkpoint-id"

// DefaultRepository is the CheckpointRepository that the controller creates on the nodes' disks.
const DefaultRepository = "default"

// Consistency says what state a checkpoint caught the guest in.
// +kubebuilder:validation:Enum=Application;Crash
type Consistency string

const (
	// ApplicationConsistent was taken while the guest was frozen or stopped.
	ApplicationConsistent Consistency = "Application"
	// CrashConsistent is what a power cut at that instant could have left.
	CrashConsistent Consistency = "Crash"
)

// VolumeCheckpointSpec says what to take.
// +kubebuilder:validation:XValidation:rule="has(self.volumes) != has(self.virtualMachine)",message="name what to take in one way: set either volumes or virtualMachine"
// +kubebuilder:validation:XValidation:rule="has(self.job) == has(self.generation)",message="job and generation go together: set both or neither"
type VolumeCheckpointSpec struct {
	// Volumes names the ReplicatedVolumes of this namespace to cut at one instant, up to 64.
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=64
	// +kubebuilder:validation:items:MinLength=1
	// +kubebuilder:validation:items:MaxLength=253
	// +listType=set
	// +optional
	Volumes []string `json:"volumes,omitempty"`
	// VirtualMachine names a VM whose Godwit disks are taken while it is frozen.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=253
	// +optional
	VirtualMachine string `json:"virtualMachine,omitempty"`
	// SkipFreeze takes the VM's disks without freezing it, for a guest that has
	// written out what it needs and waits.
	// +optional
	SkipFreeze bool `json:"skipFreeze,omitempty"`
	// Repository names the CheckpointRepository to store it in.
	// +kubebuilder:default=default
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=63
	// +optional
	Repository string `json:"repository,omitempty"`
	// PinOnly leaves the checkpoint on the volumes' copies. It is never Ready, and
	// holds up their deletion. Clones read from such checkpoints.
	// +optional
	PinOnly bool `json:"pinOnly,omitempty"`
	// Job names a group of guests that checkpoint in step.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=63
	// +optional
	Job string `json:"job,omitempty"`
	// Generation is the step of the job that this checkpoint belongs to.
	// +kubebuilder:validation:Minimum=0
	// +optional
	Generation *int64 `json:"generation,omitempty"`
}

// CheckpointVolume is one volume's part of a checkpoint.
type CheckpointVolume struct {
	// Name is the ReplicatedVolume's.
	Name string `json:"name"`
	// VolumeID names its data.
	VolumeID string `json:"volumeID"`
	// ClaimName is the PersistentVolumeClaim through which a VM used it.
	// +optional
	ClaimName string `json:"claimName,omitempty"`
	// Claim is how its claim was set up.
	// +optional
	Claim *Claim `json:"claim,omitempty"`
	// Replicas is how many copies it had.
	// +optional
	Replicas int32 `json:"replicas,omitempty"`
	// IOLimits are those that it had. A VolumeRestore gives them to the volume that it makes.
	// +optional
	IOLimits IOLimits `json:"ioLimits,omitzero"`
	// Size is in bytes. A restore needs at least that much.
	// +kubebuilder:validation:Minimum=0
	// +optional
	Size int64 `json:"size,omitempty"`
	// Position is the state that was taken.
	// +optional
	Position *Position `json:"position,omitempty"`
	// Pin keeps that state on the copies until it is stored.
	// +optional
	Pin int64 `json:"pin,omitempty"`
	// Holders lists the nodes that have the pin.
	// +listType=set
	// +optional
	Holders []string `json:"holders,omitempty"`
	// Begun means that the upload has chosen its base.
	// +optional
	Begun bool `json:"begun,omitempty"`
	// Base is the position of the earlier checkpoint that the upload builds on.
	// +optional
	Base *Position `json:"base,omitempty"`
	// Root is the image's tree in the repository, as far as it is stored. An empty image has none.
	// +optional
	Root string `json:"root,omitempty"`
	// StoredBytes is the offset that the upload has reached.
	// +optional
	StoredBytes int64 `json:"storedBytes,omitempty"`
	// AddedBytes is what the upload added to the repository, after compression.
	// +optional
	AddedBytes int64 `json:"addedBytes,omitempty"`
}

// VolumeCheckpointStatus says what was taken, and how far it is stored.
type VolumeCheckpointStatus struct {
	// ID names the checkpoint in its repository. It is the UID of the object that took it.
	// +optional
	ID string `json:"id,omitempty"`
	// TakenAt is the instant.
	// +optional
	TakenAt *metav1.MicroTime `json:"takenAt,omitempty"`
	// Consistency is Application or Crash.
	// +optional
	Consistency Consistency `json:"consistency,omitempty"`
	// Frozen means that the VM may still be frozen for this checkpoint.
	// +optional
	Frozen bool `json:"frozen,omitempty"`
	// Machine is the VirtualMachine as it was, in JSON, for restoring it whole.
	// +kubebuilder:validation:MaxLength=262144
	// +optional
	Machine string `json:"machine,omitempty"`
	// Volumes lists what was taken.
	// +kubebuilder:validation:MaxItems=64
	// +listType=map
	// +listMapKey=name
	// +optional
	Volumes []CheckpointVolume `json:"volumes,omitempty"`
	// Conditions are Taken, Ready, Failed, Damaged and DeletionBlocked.
	// +listType=map
	// +listMapKey=type
	// +optional
	Conditions []metav1.Condition `json:"conditions,omitempty"`
}

// VolumeCheckpoint is one or more volumes at one instant, kept in a repository.
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:selectablefield:JSONPath=`.status.id`
// +kubebuilder:resource:shortName=vcp;checkpoint,categories=godwit
// +kubebuilder:printcolumn:name="Volume",type=string,JSONPath=`.status.volumes[0].name`
// +kubebuilder:printcolumn:name="VM",type=string,JSONPath=`.spec.virtualMachine`
// +kubebuilder:printcolumn:name="Taken",type=string,JSONPath=`.status.conditions[?(@.type=="Taken")].status`
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name="Reason",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].reason`
// +kubebuilder:printcolumn:name="Consistency",type=string,JSONPath=`.status.consistency`
// +kubebuilder:printcolumn:name="Repository",type=string,JSONPath=`.spec.repository`,priority=1
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
type VolumeCheckpoint struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// +kubebuilder:validation:XValidation:rule="self == oldSelf",message="a checkpoint cannot change: create another"
	Spec VolumeCheckpointSpec `json:"spec"`
	// +optional
	Status VolumeCheckpointStatus `json:"status,omitzero"`
}

// VolumeCheckpointList is a list of VolumeCheckpoints.
// +kubebuilder:object:root=true
type VolumeCheckpointList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`

	Items []VolumeCheckpoint `json:"items"`
}
