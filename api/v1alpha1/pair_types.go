package v1alpha1

// PairState says how far a VM is from having a partner.
// +kubebuilder:validation:Enum=Alone;Joining;Paired
type PairState string

// The states of a pair.
const (
	// PairAlone is one VM on a volume whose copies are kept as usual.
	PairAlone PairState = "Alone"
	// PairJoining is the same, while a secondary VM waits to start.
	PairJoining PairState = "Joining"
	// PairPaired is two VMs in lockstep. The secondary's copy is outside the in-sync set.
	PairPaired PairState = "Paired"
)

// Pair says which VMs run on an ActiveActive volume. Agents change it by
// compare-and-swap on the volume's revision, which settles who survives.
// +kubebuilder:validation:XValidation:rule="has(self.secondary) == (self.state != 'Alone')",message="a pair has a secondary unless it is Alone"
type Pair struct {
	// State is Alone, Joining or Paired.
	State PairState `json:"state"`
	// Volumes are the VM's disks, in this namespace. The first decides for all.
	// +listType=atomic
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=16
	Volumes []string `json:"volumes"`
	// Grant is the revision at which the primary VM got the volume.
	// +kubebuilder:validation:Minimum=1
	Grant int64 `json:"grant"`
	// Primary is the VM that the world sees.
	Primary PairSide `json:"primary"`
	// Secondary is the VM that can take its place.
	// +optional
	Secondary *PairSide `json:"secondary,omitempty"`
}

// PairSide is one VM of a pair.
type PairSide struct {
	// VM is the ID that its hypervisor chose.
	VM string `json:"vm"`
	// Node runs the VM, and gets a copy of the volume.
	Node string `json:"node"`
	// Contact is what its hypervisor has to tell the other, such as an address.
	// +kubebuilder:validation:MaxLength=1024
	// +optional
	Contact string `json:"contact,omitempty"`
	// Replica is the ID of the copy under a secondary VM.
	// +kubebuilder:validation:Pattern=`^[0-9a-f]{16}$`
	// +optional
	Replica string `json:"replica,omitempty"`
}
