// Package lockstepapi declares the calls by which a hypervisor runs one VM of a
// fault-tolerant pair. Its node's agent answers them on a Unix socket. Each is safe
// to repeat. docs/internals/lockstep.md gives their order, and what the hypervisor must do.
package lockstepapi

import (
	"context"
	"time"

	"github.com/godwit-storage/godwit/internal/call"
)

// Socket returns the path of the socket that lies beside an agent's NBD socket.
func Socket(nbdSocket string) string { return nbdSocket + ".lockstep" }

// The limits of a VM.
const (
	MaxVolumes      = 16
	MaxContactBytes = 1024
	MinLease        = 100 * time.Millisecond
	MaxLease        = time.Minute
)

// Reasons for which an agent refuses a call. After any other error, call again.
const (
	// Invalid means that the call, or a volume, is not fit for a pair.
	Invalid = "Invalid"
	// InUse means that another VM has the volume.
	InUse = "InUse"
	// NotReady means that the same call may succeed later.
	NotReady = "NotReady"
	// Broken means that the pair can make no more checkpoints.
	Broken = "Broken"
	// Lost means that this VM must never run again.
	Lost = "Lost"
)

// VM names one VM and its disks.
type VM struct {
	// ID is new for each start of a VM: 8 to 64 letters and digits.
	ID        string   `json:"id"`
	Namespace string   `json:"namespace"`
	Volumes   []string `json:"volumes"`
}

// Export returns the name under which the node's NBD socket serves a disk to this VM alone.
func (vm VM) Export(volume string) string { return vm.Namespace + "/" + volume + "/" + vm.ID }

// Opening asks for a VM's disks.
type Opening struct {
	VM
	// Secondary joins the VM that has the disks.
	Secondary bool `json:"secondary,omitempty"`
	// Force takes them from it instead.
	Force bool `json:"force,omitempty"`
	// Contact reaches the other hypervisor as Status.Contact.
	Contact string `json:"contact,omitempty"`
	// NoEarlyMerge turns off a secondary's lightweight checkpoints.
	NoEarlyMerge bool `json:"noEarlyMerge,omitempty"`
}

// Phase is where a VM stands.
type Phase string

// The phases.
const (
	// Alone is a VM with no partner.
	Alone Phase = "Alone"
	// Joining has a partner, and the copies are not yet in place.
	Joining Phase = "Joining"
	// Ready is for Start.
	Ready  Phase = "Ready"
	Paired Phase = "Paired"
	// Split can make no more checkpoints. The primary calls Failover.
	Split Phase = "Split"
	// Ended is a VM that must stop for good.
	Ended Phase = "Ended"
)

// Status describes a VM.
type Status struct {
	Phase Phase `json:"phase"`
	// Message says why it is Joining, Split or Ended.
	Message string `json:"message,omitempty"`
	// Partner is the other VM's ID, and Contact what its hypervisor gave.
	Partner string `json:"partner,omitempty"`
	Contact string `json:"contact,omitempty"`
	// LeaseMilliseconds is how long a paired primary VM may run, from when the call was made.
	LeaseMilliseconds int64 `json:"leaseMilliseconds,omitempty"`
	// CheckpointWanted means that the secondary's buffers are nearing their limit.
	CheckpointWanted bool `json:"checkpointWanted,omitempty"`
}

// Starting pairs a primary VM.
type Starting struct {
	VM
	Partner           string `json:"partner"`
	LeaseMilliseconds int64  `json:"leaseMilliseconds"`
}

// Checkpoint names a checkpoint. A pair numbers them from 1.
type Checkpoint struct {
	VM
	Number uint64 `json:"number"`
}

// Done is the answer that says nothing more.
type Done struct{}

// The calls.
const (
	// Open gives a VM its exports.
	Open call.Method[Opening, Done] = "/v1/lockstep/open"
	// Watch describes the VM, and renews a paired primary's lease.
	Watch call.Method[VM, Status] = "/v1/lockstep/watch"
	// Start, while the primary VM is stopped, makes the secondary's disks equal to
	// its own. From this call until a Failover succeeds, it runs only under a lease,
	// the first of which counts from this call.
	Start call.Method[Starting, Done] = "/v1/lockstep/start"
	// Prepare is for each side once its VM has stopped. The primary's gets all its
	// writes to the secondary's node. The secondary's holds its requests until
	// Commit, or with the number 0 until Start.
	Prepare call.Method[Checkpoint, Done] = "/v1/lockstep/prepare"
	// Commit gives the secondary VM the primary's disks. Both VMs may then go on.
	Commit call.Method[Checkpoint, Done] = "/v1/lockstep/commit"
	// Failover lets this VM go on alone. It succeeds for at most one of a pair.
	Failover call.Method[VM, Done] = "/v1/lockstep/failover"
	// Close gives up the disks of a VM that has ended. A primary's also ends its secondary.
	Close call.Method[VM, Done] = "/v1/lockstep/close"
)

// Agent calls the agent of this node.
type Agent struct{ *call.Client }

// NewAgent returns a client for the agent that has this NBD socket.
func NewAgent(nbdSocket string) Agent { return Agent{call.NewLocalClient(Socket(nbdSocket))} }

// Ask makes a call.
func Ask[In, Out any](ctx context.Context, a Agent, method call.Method[In, Out], in In) (Out, error) {
	return method.Call(ctx, a.Client, "localhost", in)
}

// Tell makes a call that has no answer.
func Tell[In any](ctx context.Context, a Agent, method call.Method[In, Done], in In) error {
	_, err := Ask(ctx, a, method, in)
	return err
}
