package v1alpha1

import (
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// ScrubAnnotation asks for a scrub of a CheckpointRepository whenever its value changes.
const ScrubAnnotation = "storage.godwit.io/scrub"

// S3Store is a bucket.
// +kubebuilder:validation:XValidation:rule="self.endpoint == oldSelf.endpoint && self.bucket == oldSelf.bucket && (has(self.prefix) ? self.prefix : '/') == (has(oldSelf.prefix) ? oldSelf.prefix : '/')",message="endpoint, bucket and prefix cannot change: create another repository"
type S3Store struct {
	// Endpoint is https://HOST[:PORT] or http://HOST[:PORT].
	// +kubebuilder:validation:MaxLength=300
	// +kubebuilder:validation:XValidation:rule="self.matches('^https?://[^/@?# ]+/?$')",message="endpoint must be https://HOST[:PORT] or http://HOST[:PORT]: put the rest in bucket and prefix"
	Endpoint string `json:"endpoint"`
	// Bucket must exist.
	// +kubebuilder:validation:MaxLength=63
	// +kubebuilder:validation:XValidation:rule="self.matches('^[a-z0-9][a-z0-9.-]+[a-z0-9]$')",message="bucket must be a bucket's name: use 3 to 63 of a-z, 0-9, . and -"
	Bucket string `json:"bucket"`
	// Prefix is the folder of the bucket to use.
	// +kubebuilder:validation:MaxLength=256
	// +kubebuilder:validation:XValidation:rule="self.matches('^([A-Za-z0-9_][A-Za-z0-9_.-]*/?)*$')",message="prefix must be a path such as backups/site-a: use letters, digits, _, . and -, and start each part with a letter or digit"
	// +optional
	Prefix string `json:"prefix,omitempty"`
	// Region is asked of the endpoint if it is left out.
	// +kubebuilder:validation:MaxLength=63
	// +kubebuilder:validation:Pattern=`^[A-Za-z0-9_-]*$`
	// +optional
	Region string `json:"region,omitempty"`
	// SecretName names a Secret in Godwit's own namespace, with the keys AWS_ACCESS_KEY_ID
	// and AWS_SECRET_ACCESS_KEY, and if need be AWS_SESSION_TOKEN and ca.crt.
	// +kubebuilder:validation:MaxLength=253
	// +kubebuilder:validation:XValidation:rule="self.matches('^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$')",message="secretName must be the bare name of a Secret in Godwit's own namespace"
	SecretName string `json:"secretName"`
}

// NodeStore is the agents' own disks. With no field set, it keeps two copies.
// +kubebuilder:validation:XValidation:rule="has(self.dataShards) == has(self.parityShards)",message="dataShards and parityShards go together: set both or neither"
// +kubebuilder:validation:XValidation:rule="!has(self.copies) || !has(self.dataShards)",message="choose one kind of redundancy: set either copies, or dataShards and parityShards"
type NodeStore struct {
	// Copies is how many nodes hold each chunk.
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=5
	// +optional
	Copies int32 `json:"copies,omitempty"`
	// DataShards is how many parts Reed-Solomon coding cuts each chunk into.
	// +kubebuilder:validation:Minimum=2
	// +kubebuilder:validation:Maximum=16
	// +optional
	DataShards int32 `json:"dataShards,omitempty"`
	// ParityShards is how many it adds, and so how many nodes may be lost.
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=4
	// +optional
	ParityShards int32 `json:"parityShards,omitempty"`
}

// ScrubPolicy says how stored checkpoints are verified.
type ScrubPolicy struct {
	// IntervalHours is the time between scrubs. With 0 they run only on request. The default is a week.
	// +kubebuilder:validation:Minimum=0
	// +kubebuilder:validation:Maximum=87600
	// +optional
	IntervalHours *int32 `json:"intervalHours,omitempty"`
	// MiBPerSecond limits what a scrub reads. The default is 32.
	// +kubebuilder:validation:Minimum=1
	// +optional
	MiBPerSecond int32 `json:"mibPerSecond,omitempty"`
}

// CheckpointRepositorySpec says where checkpoints are stored.
// +kubebuilder:validation:XValidation:rule="has(self.s3) != has(self.nodes)",message="name one store: set either s3 or nodes"
// +kubebuilder:validation:XValidation:rule="has(self.s3) == has(oldSelf.s3)",message="a repository cannot move to another store: create another repository"
type CheckpointRepositorySpec struct {
	// S3 stores them in a bucket.
	// +optional
	S3 *S3Store `json:"s3,omitempty"`
	// Nodes stripes them over the agents' disks.
	// +kubebuilder:validation:XValidation:rule="self == oldSelf",message="the redundancy cannot change: create another repository"
	// +optional
	Nodes *NodeStore `json:"nodes,omitempty"`
	// Namespaces may use the repository. Without the list, all may.
	// +listType=set
	// +optional
	Namespaces []string `json:"namespaces,omitempty"`
	// Scrub says how often, and how fast, all chunks are read back.
	// +optional
	Scrub ScrubPolicy `json:"scrub,omitzero"`
}

// RepositoryMember is a node that may hold chunks.
type RepositoryMember struct {
	// Node names a StorageNode.
	Node string `json:"node"`
	// Leaving means that its chunks are being copied to other nodes.
	// +optional
	Leaving bool `json:"leaving,omitempty"`
}

// ScrubStatus is the outcome of a scrub.
type ScrubStatus struct {
	// Time is when it ended.
	Time metav1.Time `json:"time"`
	// Request is the value that the annotation storage.godwit.io/scrub had when it began.
	// +optional
	Request string `json:"request,omitempty"`
	// Partial means that a node was away, so that spare copies and shards were not
	// checked. Another scrub starts once every node answers.
	// +optional
	Partial bool `json:"partial,omitempty"`
	// RepairedObjects counts those that got new copies or shards.
	// +optional
	RepairedObjects int64 `json:"repairedObjects,omitempty"`
	// DamagedCheckpoints counts those that cannot be read whole.
	// +optional
	DamagedCheckpoints int32 `json:"damagedCheckpoints,omitempty"`
}

// CheckpointRepositoryStatus says how a repository is doing.
type CheckpointRepositoryStatus struct {
	// Stored is the space that chunks take, with their redundancy. For a bucket it
	// is as of the last collection.
	// +optional
	Stored *resource.Quantity `json:"stored,omitempty"`
	// LastCollection is when unused chunks were last freed in every namespace.
	// +optional
	LastCollection *metav1.Time `json:"lastCollection,omitempty"`
	// LastScrub is the last one that ran to its end.
	// +optional
	LastScrub *ScrubStatus `json:"lastScrub,omitempty"`
	// Members lists the nodes of a store on nodes.
	// +listType=map
	// +listMapKey=node
	// +optional
	Members []RepositoryMember `json:"members,omitempty"`
	// Tolerance is how many members may be away without hiding anything.
	// +optional
	Tolerance int32 `json:"tolerance,omitempty"`
	// Epoch rises with every change of members or tolerance.
	// +optional
	Epoch int64 `json:"epoch,omitempty"`
	// Conditions are Ready, Degraded and DeletionBlocked.
	// +listType=map
	// +listMapKey=type
	// +optional
	Conditions []metav1.Condition `json:"conditions,omitempty"`
}

// CheckpointRepository is a store of checkpoints.
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:scope=Cluster,shortName=cprepo,categories=godwit
// +kubebuilder:validation:XValidation:rule="size(self.metadata.name) <= 63",message="the name is too long: use at most 63 characters"
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name="Reason",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].reason`
// +kubebuilder:printcolumn:name="Degraded",type=string,JSONPath=`.status.conditions[?(@.type=="Degraded")].status`
// +kubebuilder:printcolumn:name="Stored",type=string,JSONPath=`.status.stored`
// +kubebuilder:printcolumn:name="Bucket",type=string,JSONPath=`.spec.s3.bucket`
// +kubebuilder:printcolumn:name="Scrubbed",type=date,JSONPath=`.status.lastScrub.time`,priority=1
// +kubebuilder:printcolumn:name="Collected",type=date,JSONPath=`.status.lastCollection`,priority=1
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
type CheckpointRepository struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	Spec CheckpointRepositorySpec `json:"spec"`
	// +optional
	Status CheckpointRepositoryStatus `json:"status,omitzero"`
}

// CheckpointRepositoryList is a list of CheckpointRepositories.
// +kubebuilder:object:root=true
type CheckpointRepositoryList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`

	Items []CheckpointRepository `json:"items"`
}
