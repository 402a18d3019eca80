package v1alpha1

import (
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
)

// SourceLostAnnotation, set to "true" on a volume in post-copy, has I/O that needs a block
// of its unreachable source fail instead of wait, so that the rest can be copied out.
const SourceLostAnnotation = "storage.godwit.io/source-lost"

// PostCopyPolicy says whether a migration may switch before all data has arrived.
// +kubebuilder:validation:Enum=Allowed;Forbidden
type PostCopyPolicy string

// The policies for post-copy.
const (
	PostCopyAllowed   PostCopyPolicy = "Allowed"
	PostCopyForbidden PostCopyPolicy = "Forbidden"
)

// WANMigrationSpec says what to move, and where to.
// +kubebuilder:validation:XValidation:rule="has(self.volumes) != has(self.virtualMachine)",message="name what to move in one way: set either volumes or virtualMachine"
// +kubebuilder:validation:XValidation:rule="!self.handOver || has(self.virtualMachine)",message="handOver moves a VM: set virtualMachine, or leave handOver out",fieldPath=".handOver"
// +kubebuilder:validation:XValidation:rule="has(self.volumes) == has(oldSelf.volumes) && (!has(self.volumes) || self.volumes == oldSelf.volumes) && (!has(self.virtualMachine) || !has(oldSelf.virtualMachine) || self.virtualMachine == oldSelf.virtualMachine)",message="what a migration moves cannot change: delete it, and create another"
// +kubebuilder:validation:XValidation:rule="self.site == oldSelf.site && self.postCopy == oldSelf.postCopy && self.handOver == oldSelf.handOver && self.dryRun == oldSelf.dryRun",message="site, postCopy, handOver and dryRun cannot change: delete the migration, and create another"
type WANMigrationSpec struct {
	// Volumes names the ReplicatedVolumes of this namespace that switch together.
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=64
	// +kubebuilder:validation:items:MinLength=1
	// +kubebuilder:validation:items:MaxLength=253
	// +listType=set
	// +optional
	Volumes []string `json:"volumes,omitempty"`
	// VirtualMachine names a VM whose Godwit disks are moved.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=253
	// +optional
	VirtualMachine string `json:"virtualMachine,omitempty"`
	// HandOver also stops the VM once its disks have converged, and starts it at the far site.
	// +kubebuilder:default=false
	// +optional
	HandOver bool `json:"handOver,omitempty"`
	// Site names the RemoteSite of another cluster.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=63
	Site string `json:"site"`
	// MaxPause bounds how long the switch holds I/O, beyond its two round trips.
	// +kubebuilder:default="100ms"
	// +kubebuilder:validation:Type=string
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="self.matches('^([0-9]{1,5}([.][0-9]{1,3})?(ms|s)){1,2}$') && duration(self) >= duration('10ms') && duration(self) <= duration('10s')",message="maxPause must be a time from 10ms to 10s, such as 100ms"
	// +optional
	MaxPause *metav1.Duration `json:"maxPause,omitempty"`
	// PostCopy is Allowed or Forbidden. Allowed switches even if the guest writes
	// faster than the link, and the far site then depends on this one until it has
	// fetched the rest. Forbidden waits for the guest to slow down.
	// +kubebuilder:default=Allowed
	// +optional
	PostCopy PostCopyPolicy `json:"postCopy,omitempty"`
	// HoldSwitch keeps the far copies up to date, and does not switch until it is cleared.
	// +optional
	HoldSwitch bool `json:"holdSwitch,omitempty"`
	// Replicas is how many copies each far volume is created with. The default is its source's number.
	// +kubebuilder:validation:XValidation:rule="self >= 1 && self <= 5",message="replicas must be from 1 to 5: leave it out to get as many as each volume has"
	// +optional
	Replicas int32 `json:"replicas,omitempty"`
	// BandwidthLimit is the most bytes to copy in a second. It does not slow the guest's own I/O.
	// +kubebuilder:validation:XIntOrString
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="type(self) == int ? self >= 65536 : self.matches('^[0-9]{1,12}([.][0-9]{1,3})?([kMG]|[KMG]i)?$') && quantity(self).compareTo(quantity('64Ki')) >= 0",message="bandwidthLimit counts bytes per second, from 64Ki: write it such as 10Mi, or leave it out for no limit"
	// +optional
	BandwidthLimit *resource.Quantity `json:"bandwidthLimit,omitempty"`
	// DeleteSource deletes the volumes here once the far copies are verified and nothing uses them through this site.
	// +optional
	DeleteSource bool `json:"deleteSource,omitempty"`
	// DryRun only counts what would be sent. It makes nothing at the far site.
	// +kubebuilder:default=false
	// +optional
	DryRun bool `json:"dryRun,omitempty"`
}

// MigrationPhase summarises how far a migration has come.
type MigrationPhase string

// The phases.
const (
	// MigrationPending waits for something that the condition Completed names.
	MigrationPending MigrationPhase = "Pending"
	// MigrationCopying is the first pass, which sends what the far site lacks.
	MigrationCopying MigrationPhase = "Copying"
	// MigrationConverging sends what the guest has changed meanwhile.
	MigrationConverging MigrationPhase = "Converging"
	// MigrationSwitching has committed the switch, and the far site has yet to confirm it.
	MigrationSwitching MigrationPhase = "Switching"
	// MigrationPostCopy has switched, and the far site fetches what it still lacks.
	MigrationPostCopy MigrationPhase = "PostCopy"
	// MigrationVerifying compares the far copies with the source.
	MigrationVerifying MigrationPhase = "Verifying"
	// MigrationCompleted needs the source's data no more.
	MigrationCompleted MigrationPhase = "Completed"
	// MigrationCancelling will never switch, and is removing what it made.
	MigrationCancelling MigrationPhase = "Cancelling"
	// MigrationFailed has ended without switching.
	MigrationFailed MigrationPhase = "Failed"
)

// MigrationBytes says what became of the data. Zero, Deduplicated and Sent add up
// to Logical once the first pass has ended.
type MigrationBytes struct {
	// Logical is the size of the volumes.
	Logical int64 `json:"logical"`
	// Zero was never written, or holds only zeros.
	Zero int64 `json:"zero"`
	// Deduplicated was found at the far site, or earlier in the same volume.
	Deduplicated int64 `json:"deduplicated"`
	// Sent is the rest of the first pass, before compression.
	Sent int64 `json:"sent"`
	// Changed was sent after the first pass because the guest had written it, before compression.
	Changed int64 `json:"changed"`
	// Wire crossed the link, in both directions and with framing. A dry run estimates it.
	Wire int64 `json:"wire"`
}

// MigrationProgress counts the data that is not known to be zero.
type MigrationProgress struct {
	// DoneBytes has arrived.
	DoneBytes int64 `json:"doneBytes"`
	// TotalBytes grows while the guest writes.
	TotalBytes int64 `json:"totalBytes"`
	// Percent is 100 only once the migration has completed.
	Percent int32 `json:"percent"`
	// SecondsLeft is an estimate from the recent pace. It is absent while there is none.
	// +optional
	SecondsLeft *int64 `json:"secondsLeft,omitempty"`
}

// MigratedVolume is one volume of a migration.
type MigratedVolume struct {
	// Name is the ReplicatedVolume's.
	Name string `json:"name"`
	// FarName is that of the far volume and its claim. It differs for a volume that was provisioned for a claim.
	FarName string `json:"farName"`
	// VolumeID tells the volume from a later one of that name.
	// +optional
	VolumeID string `json:"volumeID,omitempty"`
	// Bytes is this volume's part of the migration's.
	// +optional
	Bytes MigrationBytes `json:"bytes,omitzero"`
	// LeftBytes is the data that the far site lacks.
	// +optional
	LeftBytes int64 `json:"leftBytes,omitempty"`
	// Epoch is that of the primary that last reported.
	// +optional
	Epoch int64 `json:"epoch,omitempty"`
	// EarlierWire is the part of bytes.wire that its predecessors reported.
	// +optional
	EarlierWire int64 `json:"earlierWire,omitempty"`
}

// MigratedMachine is a VM as the far site is to create it.
type MigratedMachine struct {
	// Definition is the VirtualMachine in JSON.
	// +kubebuilder:validation:MaxLength=262144
	Definition string `json:"definition"`
	// RunStrategy is the one that it is to have.
	RunStrategy string `json:"runStrategy"`
	// Running means that it is to be started.
	// +optional
	Running bool `json:"running,omitempty"`
	// StateStays means that it has TPM or EFI state which is not on a Godwit volume.
	// +optional
	StateStays bool `json:"stateStays,omitempty"`
}

// WANMigrationStatus says how far a migration has come.
type WANMigrationStatus struct {
	// Phase is Pending, Copying, Converging, Switching, PostCopy, Verifying, Completed, Cancelling or Failed.
	// +optional
	Phase MigrationPhase `json:"phase,omitempty"`
	// Volumes lists what is moved.
	// +kubebuilder:validation:MaxItems=64
	// +listType=map
	// +listMapKey=name
	// +optional
	Volumes []MigratedVolume `json:"volumes,omitempty"`
	// Progress says how much has arrived.
	// +optional
	Progress MigrationProgress `json:"progress,omitzero"`
	// Bytes says what became of the data.
	// +optional
	Bytes MigrationBytes `json:"bytes,omitzero"`
	// Reserved means that the far volumes may have been made.
	// +optional
	Reserved bool `json:"reserved,omitempty"`
	// Attempt counts the switches that were given up. Raising it voids the fences of the earlier ones.
	// +kubebuilder:validation:Minimum=0
	// +kubebuilder:validation:XValidation:rule="self >= oldSelf",message="attempt cannot go back"
	// +optional
	Attempt int64 `json:"attempt,omitempty"`
	// SwitchedAt commits the switch: once it is set, the volumes here never take a write again.
	// +optional
	SwitchedAt *metav1.Time `json:"switchedAt,omitempty"`
	// Pause is how long the switch held I/O at this site.
	// +optional
	Pause *metav1.Duration `json:"pause,omitempty"`
	// DependsOnSource means that the far site has taken over and lacks data that only this one has.
	// +optional
	DependsOnSource bool `json:"dependsOnSource,omitempty"`
	// Machine is the VM that is handed over, as the far site last agreed to it.
	// +optional
	Machine *MigratedMachine `json:"machine,omitempty"`
	// MachineStoppedAt is when the VM was told to stop here.
	// +optional
	MachineStoppedAt *metav1.Time `json:"machineStoppedAt,omitempty"`
	// MachineHandedOver means that the far site has created the VM.
	// +optional
	MachineHandedOver bool `json:"machineHandedOver,omitempty"`
	// StartedAt is when the copying began.
	// +optional
	StartedAt *metav1.Time `json:"startedAt,omitempty"`
	// CompletedAt is when the migration completed.
	// +optional
	CompletedAt *metav1.Time `json:"completedAt,omitempty"`
	// Conditions are Completed, Failed and MachineReady.
	// +listType=map
	// +listMapKey=type
	// +optional
	Conditions []metav1.Condition `json:"conditions,omitempty"`
}

// WANMigration moves volumes to another cluster while they are in use. Deleting it
// before the switch cancels it.
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:shortName=wanm,categories=godwit
// +kubebuilder:printcolumn:name="Site",type=string,JSONPath=`.spec.site`
// +kubebuilder:printcolumn:name="Phase",type=string,JSONPath=`.status.phase`
// +kubebuilder:printcolumn:name="Percent",type=integer,JSONPath=`.status.progress.percent`
// +kubebuilder:printcolumn:name="Seconds left",type=integer,JSONPath=`.status.progress.secondsLeft`
// +kubebuilder:printcolumn:name="Reason",type=string,JSONPath=`.status.conditions[?(@.type=="Completed")].reason`
// +kubebuilder:printcolumn:name="VM",type=string,JSONPath=`.spec.virtualMachine`,priority=1
// +kubebuilder:printcolumn:name="Wire",type=integer,JSONPath=`.status.bytes.wire`,priority=1
// +kubebuilder:printcolumn:name="Depends on source",type=boolean,JSONPath=`.status.dependsOnSource`,priority=1
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
// +kubebuilder:validation:XValidation:rule="!has(oldSelf.status) || !has(oldSelf.status.switchedAt) || has(self.status) && has(self.status.switchedAt)",message="a switch cannot be taken back: migrate the volumes back from the far site"
type WANMigration struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	Spec WANMigrationSpec `json:"spec"`
	// +optional
	Status WANMigrationStatus `json:"status,omitzero"`
}

// WANMigrationList is a list of WANMigrations.
// +kubebuilder:object:root=true
type WANMigrationList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`

	Items []WANMigration `json:"items"`
}

// VolumeMigration is what a volume's agents need to know of the WANMigration that moves it away.
type VolumeMigration struct {
	// Name is the WANMigration's.
	Name string `json:"name"`
	// ID is its UID.
	ID types.UID `json:"id"`
	// Site names the RemoteSite.
	Site string `json:"site"`
	// FarName is the far volume's name.
	FarName string `json:"farName"`
	// MaxPause is the WANMigration's.
	MaxPause metav1.Duration `json:"maxPause"`
	// PostCopy means that post-copy is allowed.
	// +optional
	PostCopy bool `json:"postCopy,omitempty"`
	// DryRun means that nothing is to be sent.
	// +optional
	DryRun bool `json:"dryRun,omitempty"`
	// BytesPerSecond is an even share of the bandwidth limit, which holds until the controller gives a fitter one.
	// +optional
	BytesPerSecond int64 `json:"bytesPerSecond,omitempty"`
	// Switched means that the volume is at the far site, and that I/O here is forwarded to it.
	// +optional
	Switched bool `json:"switched,omitempty"`
	// Released means that the data here is no longer kept for the far site.
	// +optional
	Released bool `json:"released,omitempty"`
}

// MigrationOrigin names the migration that made a volume.
type MigrationOrigin struct {
	// Site names the RemoteSite that the volume comes from.
	// +kubebuilder:validation:MaxLength=63
	Site string `json:"site"`
	// ID is the UID of the WANMigration there.
	// +kubebuilder:validation:Type=string
	// +kubebuilder:validation:MaxLength=36
	// +kubebuilder:validation:Pattern=`^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$`
	ID types.UID `json:"id"`
}

// Arrival is how far a volume that a migration made has come.
type Arrival string

// The stages of an arrival.
const (
	// ArrivalReceiving can be neither read nor written.
	ArrivalReceiving Arrival = "Receiving"
	// ArrivalBorrowing takes I/O, and still fetches blocks from its source.
	ArrivalBorrowing Arrival = "Borrowing"
	// ArrivalVerifying is whole, and is being compared with its source.
	ArrivalVerifying Arrival = "Verifying"
	// ArrivalArrived is a volume like any other.
	ArrivalArrived Arrival = "Arrived"
)
