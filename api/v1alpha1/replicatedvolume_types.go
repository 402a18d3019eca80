package v1alpha1

import (
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// VolumeIDAnnotation repeats status.volumeID in the object's metadata, so that
// a volume that has lost its status is not taken for a new one.
const VolumeIDAnnotation = "storage.godwit.io/volume-id"

// ReplicationMode is how a volume's copies are kept equal.
// +kubebuilder:validation:Enum=PrimaryBackup;ActiveActive
type ReplicationMode string

// The modes.
const (
	// ModePrimaryBackup sends every write through one primary to its backups.
	ModePrimaryBackup ReplicationMode = "PrimaryBackup"
	// ModeActiveActive does the same until a fault-tolerant VM pair runs on the two copies.
	ModeActiveActive ReplicationMode = "ActiveActive"
)

// ReclaimPolicy is what becomes of data whose object is deleted.
// +kubebuilder:validation:Enum=Delete;Retain
type ReclaimPolicy string

// The reclaim policies.
const (
	ReclaimDelete ReclaimPolicy = "Delete"
	ReclaimRetain ReclaimPolicy = "Retain"
)

// ReplicaState summarises one copy.
type ReplicaState string

// The states of a copy.
const (
	// ReplicaPending has been placed, and its node has not reported it yet.
	ReplicaPending ReplicaState = "Pending"
	// ReplicaCatchingUp exists but is not in the in-sync set.
	ReplicaCatchingUp ReplicaState = "CatchingUp"
	// ReplicaInSync holds every completed write.
	ReplicaInSync ReplicaState = "InSync"
	// ReplicaSecondary is under a secondary VM, and stands at the pair's last checkpoint.
	ReplicaSecondary ReplicaState = "Secondary"
	// ReplicaOffline is on a node that is not ready.
	ReplicaOffline ReplicaState = "Offline"
	// ReplicaFailed has a fault.
	ReplicaFailed ReplicaState = "Failed"
	// ReplicaLeaving is being removed.
	ReplicaLeaving ReplicaState = "Leaving"
)

// Both rules on size match a pattern before they call quantity(), because
// comparing a value such as 1e999999999 would occupy the API server for minutes.

// ReplicatedVolumeSpec is what the user wants of a volume.
// +kubebuilder:validation:XValidation:rule="self.minReplicas <= self.replicas || self.replicas < 1",message="minReplicas cannot exceed replicas: lower minReplicas or raise replicas",fieldPath=".minReplicas"
// +kubebuilder:validation:XValidation:rule="has(self.retainedVolume) == has(oldSelf.retainedVolume) && (!has(self.retainedVolume) || self.retainedVolume == oldSelf.retainedVolume)",message="retainedVolume cannot change: create a new ReplicatedVolume that names it",fieldPath=".retainedVolume"
// +kubebuilder:validation:XValidation:rule="has(self.source) == has(oldSelf.source) && (!has(self.source) || self.source == oldSelf.source)",message="source cannot change: create a new volume, or roll this one back with a VolumeRestore",fieldPath=".source"
// +kubebuilder:validation:XValidation:rule="!has(self.source) || !has(self.retainedVolume)",message="a volume starts from either a source or a retainedVolume: leave one out",fieldPath=".source"
// +kubebuilder:validation:XValidation:rule="has(self.mirrorOf) == has(oldSelf.mirrorOf) && (!has(self.mirrorOf) || self.mirrorOf == oldSelf.mirrorOf)",message="mirrorOf cannot change: to make a far copy writable, run godwit mirror promote",fieldPath=".mirrorOf"
// +kubebuilder:validation:XValidation:rule="!has(self.source) || !has(self.mirrorOf)",message="a far copy gets its data from its mirror: leave out source or mirrorOf",fieldPath=".source"
// +kubebuilder:validation:XValidation:rule="has(self.migratedFrom) == has(oldSelf.migratedFrom) && (!has(self.migratedFrom) || self.migratedFrom == oldSelf.migratedFrom)",message="migratedFrom cannot change: keep it in the volume's manifest",fieldPath=".migratedFrom"
// +kubebuilder:validation:XValidation:rule="!has(self.migratedFrom) || !has(self.source) && !has(self.mirrorOf) && !has(self.retainedVolume)",message="a migrated volume gets its data from its migration: leave out migratedFrom",fieldPath=".migratedFrom"
// +kubebuilder:validation:XValidation:rule="self.mode != 'ActiveActive' || self.replicas == 2 && self.minReplicas == 1",message="an ActiveActive volume has one copy for each VM, and goes on with either: leave out replicas and minReplicas",fieldPath=".mode"
// +kubebuilder:validation:XValidation:rule="self.mode != 'ActiveActive' || !has(self.mirror) && !has(self.mirrorOf)",message="an ActiveActive volume cannot be mirrored, since a failover takes back writes that the far copy may have: use checkpoints, or mode PrimaryBackup",fieldPath=".mode"
type ReplicatedVolumeSpec struct {
	// Size is the capacity that the guest sees, from 1Mi to 64Ti, rounded up to
	// 512 bytes. It grows online and never shrinks.
	// +kubebuilder:validation:XIntOrString
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="type(self) == int ? self >= 1048576 && self <= 70368744177664 : self.matches('^[0-9.]+([a-zA-Z]i?|[eE][0-9]{1,2})?$') && isQuantity(self) && quantity(self).compareTo(quantity('1Mi')) >= 0 && quantity(self).compareTo(quantity('64Ti')) <= 0",message="size must be from 1Mi to 64Ti: write it with a unit, such as 100Mi or 20Gi (a bare number counts bytes, and m means thousandths of a byte)"
	// +kubebuilder:validation:XValidation:rule="(type(self) == string && !(self.matches('^[0-9.]+([a-zA-Z]i?|[eE][0-9]{1,2})?$') && isQuantity(self))) || (type(self) == int ? quantity('0').add(self) : quantity(self)).compareTo(type(oldSelf) == int ? quantity('0').add(oldSelf) : quantity(oldSelf)) >= 0",message="size cannot shrink: keep the present size, or copy the data to a new, smaller volume"
	Size resource.Quantity `json:"size"`

	// Replicas is the number of copies, from 1 to 5, each on a node of its own.
	// It can change online.
	// +kubebuilder:default=2
	// +kubebuilder:validation:XValidation:rule="self >= 1 && self <= 5",message="replicas must be from 1 to 5: use 2 to survive the loss of one node"
	// +optional
	Replicas int32 `json:"replicas,omitempty"`

	// MinReplicas is the number of in-sync copies below which writes wait.
	// +kubebuilder:default=1
	// +kubebuilder:validation:XValidation:rule="self >= 1",message="minReplicas must be at least 1: leave it out to keep writing while one copy is left"
	// +optional
	MinReplicas int32 `json:"minReplicas,omitempty"`

	// Mode is how the copies are kept equal. ActiveActive is for a VM pair under godwit lockstep.
	// +kubebuilder:default=PrimaryBackup
	// +optional
	Mode ReplicationMode `json:"mode,omitempty"`

	// Source is what the volume starts as a copy of. It cannot change.
	// +optional
	Source *VolumeSource `json:"source,omitempty"`

	// Mirror keeps a far copy at another site. Removing it leaves that copy as it is.
	// +optional
	Mirror *Mirror `json:"mirror,omitempty"`

	// MirrorOf is set on a volume that was made as a far copy, to the ID of the
	// volume with which its mirror began. It cannot change.
	// +kubebuilder:validation:Pattern=`^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$`
	// +kubebuilder:validation:MaxLength=36
	// +optional
	MirrorOf string `json:"mirrorOf,omitempty"`

	// MigratedFrom is set on a volume that a WANMigration at another site made. It cannot change.
	// +optional
	MigratedFrom *MigrationOrigin `json:"migratedFrom,omitempty"`

	// ReclaimPolicy says whether deleting this object frees the data (Delete) or
	// leaves it in a RetainedVolume (Retain).
	// +kubebuilder:default=Delete
	// +optional
	ReclaimPolicy ReclaimPolicy `json:"reclaimPolicy,omitempty"`

	// RetainedVolume names a RetainedVolume of this namespace whose data the
	// volume takes over. It cannot change.
	// +kubebuilder:validation:MaxLength=253
	// +kubebuilder:validation:XValidation:rule="self.matches('^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$')",message="retainedVolume must be a volume ID: use a name that kubectl get retainedvolumes lists"
	// +optional
	RetainedVolume string `json:"retainedVolume,omitempty"`

	// Claim describes the PersistentVolumeClaim of the same name that the
	// controller binds to the volume. It cannot change. A volume that was
	// provisioned for a claim ignores it.
	// +kubebuilder:default={}
	// +kubebuilder:validation:XValidation:rule="self == oldSelf",message="claim cannot change: retain the volume and adopt it with a new ReplicatedVolume"
	// +optional
	Claim Claim `json:"claim,omitzero"`

	// FollowVM says what moves to the node of the VM that uses the volume.
	// +kubebuilder:default=Primary
	// +optional
	FollowVM FollowVM `json:"followVM,omitempty"`

	// IOLimits caps the volume's requests and bytes per second, on each node where
	// it is in use. It can change online.
	// +optional
	IOLimits IOLimits `json:"ioLimits,omitzero"`
}

// Member is a copy in the in-sync set.
type Member struct {
	// ID is stored with the copy's data, so a wiped node is no member.
	// +kubebuilder:validation:Pattern=`^[0-9a-f]{16}$`
	ID string `json:"id"`
	// Node holds the copy.
	Node string `json:"node"`
}

// Membership says which copies hold every completed write. Agents change it by
// compare-and-swap on its revision.
type Membership struct {
	// Revision rises with every change of epoch, primary or inSync, and whenever
	// an attachment is granted or revoked.
	// +kubebuilder:validation:Minimum=0
	// +kubebuilder:validation:XValidation:rule="self >= oldSelf",message="revision cannot go back: to use a stale copy, run godwit promote"
	// +optional
	Revision int64 `json:"revision,omitempty"`
	// Epoch rises with every start of a primary.
	// +kubebuilder:validation:Minimum=0
	// +kubebuilder:validation:XValidation:rule="self >= oldSelf",message="epoch cannot go back: to use a stale copy, run godwit promote"
	// +optional
	Epoch int64 `json:"epoch,omitempty"`
	// Primary is the node that orders the writes.
	// +optional
	Primary string `json:"primary,omitempty"`
	// InSync lists the copies that may become primary.
	// +listType=atomic
	// +optional
	InSync []Member `json:"inSync,omitempty"`
}

// Replica is a copy that the controller has placed on a node.
type Replica struct {
	// Node holds the copy.
	Node string `json:"node"`
	// State is Pending, CatchingUp, InSync, Secondary, Offline, Failed or Leaving.
	// +optional
	State ReplicaState `json:"state,omitempty"`
	// Leaving marks a copy that is to be freed once it is out of the in-sync set.
	// +optional
	Leaving bool `json:"leaving,omitempty"`
	// ID is the replica ID that the node last reported.
	// +kubebuilder:validation:Pattern=`^[0-9a-f]{16}$`
	// +optional
	ID string `json:"id,omitempty"`
	// Fault says why the node took the copy out of service.
	// +optional
	Fault string `json:"fault,omitempty"`
	// Full means that the copy has no room for new data.
	// +optional
	Full bool `json:"full,omitempty"`
	// Incomplete means that the copy holds no state that the volume ever had, so
	// it cannot be promoted: it is new, or has had to drop its old state to catch up.
	// +optional
	Incomplete bool `json:"incomplete,omitempty"`
	// ScrubbedAt is when the background scrub last finished reading the copy.
	// +optional
	ScrubbedAt *metav1.Time `json:"scrubbedAt,omitempty"`
	// Damage says what a scrub has found on the copy and could not mend.
	// +optional
	Damage string `json:"damage,omitempty"`
}

// ReplicatedVolumeStatus says where a volume's data is. It cannot be rebuilt
// from the spec.
type ReplicatedVolumeStatus struct {
	// VolumeID names the data for life. It is the UID of the object that first owned it.
	// +kubebuilder:validation:Pattern=`^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$`
	// +optional
	VolumeID string `json:"volumeID,omitempty"`
	// Size is the capacity that the agents serve, in bytes.
	// +kubebuilder:validation:Minimum=0
	// +optional
	Size int64 `json:"size,omitempty"`

	Membership `json:",inline"`

	// Replicas lists the copies.
	// +listType=map
	// +listMapKey=node
	// +optional
	Replicas []Replica `json:"replicas,omitempty"`
	// Promote names a node whose stale copy an administrator has ordered to
	// become primary, with godwit promote. The next swap clears it.
	// +optional
	Promote string `json:"promote,omitempty"`
	// Attachments lists the pods' permissions to use the volume. One that is
	// no longer listed is revoked, and no primary serves it again.
	// +listType=map
	// +listMapKey=grant
	// +optional
	Attachments []Attachment `json:"attachments,omitempty"`
	// VirtualMachines names the VMs of this namespace that use the volume.
	// +listType=set
	// +optional
	VirtualMachines []string `json:"virtualMachines,omitempty"`
	// PreferredPrimary names a node that takes over as primary whenever its copy is in sync.
	// +optional
	PreferredPrimary string `json:"preferredPrimary,omitempty"`
	// Pins lists the states that the copies keep for checkpoints.
	// +listType=map
	// +listMapKey=id
	// +optional
	Pins []Pin `json:"pins,omitempty"`
	// LastPin is the highest pin ID given out. A pin up to it that is not listed is dropped.
	// +kubebuilder:validation:Minimum=0
	// +optional
	LastPin int64 `json:"lastPin,omitempty"`
	// Source says where the blocks are that a restore, clone or rollback has yet to fetch.
	// +optional
	Source *SourceStatus `json:"source,omitempty"`
	// Mirror says how the mirror is doing, as this side sees it.
	// +optional
	Mirror *MirrorStatus `json:"mirror,omitempty"`
	// Migration is set while a WANMigration moves the volume away, and for good once it has switched.
	// +optional
	Migration *VolumeMigration `json:"migration,omitempty"`
	// Arrival is Receiving, Borrowing, Verifying or Arrived, on a volume that a migration made.
	// +optional
	Arrival Arrival `json:"arrival,omitempty"`
	// Index is set once migrations to this cluster can use the volume's blocks.
	// +optional
	Index *IndexStatus `json:"index,omitempty"`
	// Pair says which VMs run on an ActiveActive volume.
	// +optional
	Pair *Pair `json:"pair,omitempty"`
	// Conditions are Ready, Degraded, Placed, Claimed, Filled, Mirrored, Arrived, Damaged, DeletionBlocked, SpaceLow, DiskFull and StatusLost.
	// +listType=map
	// +listMapKey=type
	// +optional
	Conditions []metav1.Condition `json:"conditions,omitempty"`
}

// IndexStatus says how far a volume is in the block index.
type IndexStatus struct {
	// Node keeps the index. It is of use while that is the primary.
	Node string `json:"node"`
	// UpToDateAt is an instant before which every write is indexed.
	UpToDateAt metav1.MicroTime `json:"upToDateAt"`
}

// ReplicatedVolume is a thin block volume with synchronous copies on several nodes.
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:selectablefield:JSONPath=`.status.volumeID`
// +kubebuilder:validation:XValidation:rule="!has(self.status) || !has(self.status.pair) || self.spec.mode == 'ActiveActive'",message="mode cannot change while a VM has the volume: stop it, or run godwit lockstep release if it has ended",fieldPath=".spec.mode"
// +kubebuilder:validation:XValidation:rule="self.spec.mode != 'ActiveActive' || !(has(self.status) && has(self.status.migration)) && (!has(self.spec.migratedFrom) || has(self.status) && has(self.status.arrival) && self.status.arrival == 'Arrived')",message="an ActiveActive volume cannot be migrated: use mode PrimaryBackup until the migration has completed",fieldPath=".spec.mode"
// +kubebuilder:resource:shortName=rv;rvol,categories=godwit
// +kubebuilder:printcolumn:name="Size",type=string,JSONPath=`.spec.size`
// +kubebuilder:printcolumn:name="Replicas",type=integer,JSONPath=`.spec.replicas`
// +kubebuilder:printcolumn:name="Primary",type=string,JSONPath=`.status.primary`
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name="Degraded",type=string,JSONPath=`.status.conditions[?(@.type=="Degraded")].status`
// +kubebuilder:printcolumn:name="Reason",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].reason`
// +kubebuilder:printcolumn:name="VM",type=string,JSONPath=`.status.virtualMachines[0]`
// +kubebuilder:printcolumn:name="Mirrored",type=string,JSONPath=`.status.conditions[?(@.type=="Mirrored")].status`
// +kubebuilder:printcolumn:name="Role",type=string,JSONPath=`.status.mirror.role`,priority=1
// +kubebuilder:printcolumn:name="Lag",type=integer,JSONPath=`.status.mirror.lagSeconds`,priority=1
// +kubebuilder:printcolumn:name="Pair",type=string,JSONPath=`.status.pair.state`,priority=1
// +kubebuilder:printcolumn:name="IOPS",type=integer,JSONPath=`.spec.ioLimits.iops`,priority=1
// +kubebuilder:printcolumn:name="Bandwidth",type=string,JSONPath=`.spec.ioLimits.bandwidth`,priority=1
// +kubebuilder:printcolumn:name="Epoch",type=integer,JSONPath=`.status.epoch`,priority=1
// +kubebuilder:printcolumn:name="Volume ID",type=string,JSONPath=`.status.volumeID`,priority=1
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
type ReplicatedVolume struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	Spec ReplicatedVolumeSpec `json:"spec"`
	// +optional
	Status ReplicatedVolumeStatus `json:"status,omitzero"`
}

// ReplicatedVolumeList is a list of ReplicatedVolumes.
// +kubebuilder:object:root=true
type ReplicatedVolumeList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`

	Items []ReplicatedVolume `json:"items"`
}
