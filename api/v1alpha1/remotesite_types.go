package v1alpha1

import (
	"slices"

	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// RemoteSiteSpec says what a site is, and who may use it.
// +kubebuilder:validation:XValidation:rule="has(self.cluster) != has(self.nbd)",message="set exactly one of cluster and nbd; godwit pair sets cluster"
// +kubebuilder:validation:XValidation:rule="has(self.nbd) == has(oldSelf.nbd)",message="a site cannot change between cluster and nbd; create another RemoteSite"
// +kubebuilder:validation:XValidation:rule="!has(self.nbd) || !has(self.quota)",message="an NBD target creates no volumes here; remove quota"
// +kubebuilder:validation:XValidation:rule="!has(self.nbd) || !has(self.allowVirtualMachines) || !self.allowVirtualMachines",message="an NBD target creates no VMs here; remove allowVirtualMachines"
type RemoteSiteSpec struct {
	// Cluster is another cluster that runs Godwit.
	// +optional
	Cluster *SiteCluster `json:"cluster,omitempty"`
	// NBD is a plain NBD export.
	// +optional
	NBD *NBDTarget `json:"nbd,omitempty"`
	// Namespaces may send to the site, and the site may write to them. Without the
	// list, none may. Removing one cuts its open streams.
	// +listType=set
	// +kubebuilder:validation:MaxItems=1024
	// +kubebuilder:validation:items:MaxLength=63
	// +kubebuilder:validation:items:XValidation:rule="self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')",message="name each namespace in full, such as default; there are no wildcards"
	// +optional
	Namespaces []string `json:"namespaces,omitempty"`
	// SharedVolumes names volumes here, as NAMESPACE/NAME, whose blocks a migration
	// from the site into any namespace may use. Whoever may migrate can then learn
	// whether they hold a block, so list only what is no secret, such as base images.
	// +listType=set
	// +kubebuilder:validation:MaxItems=256
	// +kubebuilder:validation:items:MaxLength=317
	// +kubebuilder:validation:items:XValidation:rule="self.matches('^[a-z0-9][-a-z0-9]*/[a-z0-9][-.a-z0-9]*$')",message="name each shared volume as NAMESPACE/NAME, such as images/debian; there are no wildcards"
	// +optional
	SharedVolumes []string `json:"sharedVolumes,omitempty"`
	// Quota bounds the summed sizes of the volumes that the site may create here.
	// Without it there is no bound.
	// +kubebuilder:validation:XIntOrString
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="type(self) == int ? self >= 0 : self.matches('^[0-9.]+([kMGTPE]i?|Ki|[eE][0-9]{1,2})?$') && isQuantity(self)",message="give quota as a size such as 500Gi, or remove it for no bound"
	// +optional
	Quota *resource.Quantity `json:"quota,omitempty"`
	// AllowVirtualMachines lets the site create here, in those namespaces, the VMs
	// whose disks it migrates. Such a VM can use its namespace's Secrets and claims.
	// +optional
	AllowVirtualMachines bool `json:"allowVirtualMachines,omitempty"`
}

// SiteCluster is the far end of a pairing.
// +kubebuilder:validation:XValidation:rule="has(self.address) == has(self.identity)",message="set both address and identity, or let godwit pair do it"
// +kubebuilder:validation:XValidation:rule="!has(self.invitation) || !has(self.identity)",message="a paired site takes no invitation; run godwit unpair first"
type SiteCluster struct {
	// Address is the HOST:PORT of the site's gateway. It can change without pairing again.
	// +kubebuilder:validation:MaxLength=260
	// +kubebuilder:validation:XValidation:rule="self.matches('^([-_.a-zA-Z0-9]+|[[][:.a-fA-F0-9]+[]]):[1-9][0-9]{0,4}$')",message="give the address as HOST:PORT, such as dr.example.com:7430"
	// +optional
	Address string `json:"address,omitempty"`
	// Identity is the key that must have signed the site's certificates: what the
	// site shows as status.localIdentity.
	// +kubebuilder:validation:MaxLength=64
	// +kubebuilder:validation:XValidation:rule="self.matches('^[0-9a-f]{64}$')",message="an identity is 64 hexadecimal digits; copy status.localIdentity from the other cluster"
	// +optional
	Identity string `json:"identity,omitempty"`
	// Invitation is present until a cluster accepts it.
	// +optional
	Invitation *SiteInvitation `json:"invitation,omitempty"`
	// Acceptance is present until the site has taken this cluster's answer to its invitation.
	// +optional
	Acceptance *SiteAcceptance `json:"acceptance,omitempty"`
}

// SiteInvitation recognises the holder of an invitation. It is not secret.
type SiteInvitation struct {
	// Key is the public half of the key in the invitation.
	// +kubebuilder:validation:MaxLength=64
	Key string `json:"key"`
	// Expires is when the invitation stops working.
	Expires metav1.Time `json:"expires"`
}

// SiteAcceptance answers an invitation. It is of no use to any other cluster.
type SiteAcceptance struct {
	// Address is the HOST:PORT at which the site reaches this cluster's gateway.
	// +kubebuilder:validation:MaxLength=260
	Address string `json:"address"`
	// Proof is signed with the key in the invitation.
	// +kubebuilder:validation:MaxLength=256
	Proof string `json:"proof"`
}

// NBDTarget is an export of any NBD server. The connection is not encrypted.
type NBDTarget struct {
	// Address is HOST:PORT, or the absolute path of a Unix socket as the agents see it.
	// +kubebuilder:validation:MaxLength=1024
	// +kubebuilder:validation:XValidation:rule="self.startsWith('/') || self.matches('^([-_.a-zA-Z0-9]+|[[][:.a-fA-F0-9]+[]]):[1-9][0-9]{0,4}$')",message="give the address as HOST:PORT, such as backup.example.com:10809, or as the absolute path of a Unix socket"
	Address string `json:"address"`
	// Export is the name of the export. Empty means the server's default.
	// +kubebuilder:validation:MaxLength=4096
	// +optional
	Export string `json:"export,omitempty"`
}

// RemoteSiteStatus says how the link to a site is doing.
type RemoteSiteStatus struct {
	// LocalIdentity is this cluster's identity, which the site pins.
	// +optional
	LocalIdentity string `json:"localIdentity,omitempty"`
	// RoundTrip is the last one measured to the site's gateway.
	// +optional
	RoundTrip *metav1.Duration `json:"roundTrip,omitempty"`
	// LastHeard is when the site last answered. While it answers, this is renewed once a minute.
	// +optional
	LastHeard *metav1.Time `json:"lastHeard,omitempty"`
	// Conditions holds Ready.
	// +listType=map
	// +listMapKey=type
	// +optional
	Conditions []metav1.Condition `json:"conditions,omitempty"`
}

// RemoteSite is another cluster, or a plain NBD target, that volumes can be sent to.
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:scope=Cluster,shortName=rsite,categories=godwit
// +kubebuilder:validation:XValidation:rule="size(self.metadata.name) <= 63",message="give the site a name of at most 63 characters"
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name="Reason",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].reason`
// +kubebuilder:printcolumn:name="Address",type=string,JSONPath=`.spec.*.address`
// +kubebuilder:printcolumn:name="Round trip",type=string,JSONPath=`.status.roundTrip`
// +kubebuilder:printcolumn:name="Heard",type=date,JSONPath=`.status.lastHeard`
// +kubebuilder:printcolumn:name="Namespaces",type=string,JSONPath=`.spec.namespaces`,priority=1
// +kubebuilder:printcolumn:name="Quota",type=string,JSONPath=`.spec.quota`,priority=1
// +kubebuilder:printcolumn:name="VMs",type=boolean,JSONPath=`.spec.allowVirtualMachines`,priority=1
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
type RemoteSite struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	Spec RemoteSiteSpec `json:"spec"`
	// +optional
	Status RemoteSiteStatus `json:"status,omitzero"`
}

// Allows reports whether a namespace may use the site. None may use one that is being deleted.
func (s *RemoteSite) Allows(namespace string) bool {
	return s.DeletionTimestamp == nil && slices.Contains(s.Spec.Namespaces, namespace)
}

// RemoteSiteList is a list of RemoteSites.
// +kubebuilder:object:root=true
type RemoteSiteList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`

	Items []RemoteSite `json:"items"`
}
