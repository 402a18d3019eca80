package sandbox

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	api "github.com/godwit-storage/godwit/internal/lockstepapi"
	"github.com/godwit-storage/godwit/internal/nbdclient"
	"github.com/godwit-storage/godwit/internal/sockpath"
)

// NewActiveActive returns a volume for a VM pair that is ready to be created.
func NewActiveActive(name string, size int64) *Volume {
	v := NewVolume(name, size, 2)
	v.Spec.Mode = v1alpha1.ModeActiveActive
	return v
}

// VM stands in for a hypervisor that runs one VM of a pair.
type VM struct {
	api.VM
	Node   string
	Agent  api.Agent
	socket string
}

// NewVM returns a VM on a node that has not opened its volumes.
func (s *Sandbox) NewVM(node string, volumes ...string) *VM {
	return &VM{api.VM{ID: rand.Text(), Namespace: metav1.NamespaceDefault, Volumes: volumes}, node, api.NewAgent(s.Socket(node)), s.Socket(node)}
}

// Open makes that call for the VM.
func (vm *VM) Open(ctx context.Context, o api.Opening) error {
	o.VM = vm.VM
	return api.Tell(ctx, vm.Agent, api.Open, o)
}

// Failover makes that call for the VM.
func (vm *VM) Failover(ctx context.Context) error {
	return api.Tell(ctx, vm.Agent, api.Failover, vm.VM)
}

// Await returns the VM's status once it is in a phase.
func (vm *VM) Await(ctx context.Context, phase api.Phase) (status api.Status, err error) {
	err = Poll(ctx, func() error {
		if status, err = api.Ask(ctx, vm.Agent, api.Watch, vm.VM); err != nil || status.Phase == phase {
			return err
		}
		return fmt.Errorf("the VM on %s is not %s: %+v", vm.Node, phase, status)
	})
	return status, err
}

// Dial opens the VM's export of a volume. The connection closes when ctx ends.
func (vm *VM) Dial(ctx context.Context, volume string) (disk *nbdclient.Client, err error) {
	err = sockpath.With(vm.socket, func(path string) error {
		disk, err = nbdclient.Dial(ctx, "unix", path, vm.Export(volume))
		return err
	})
	if err == nil {
		context.AfterFunc(ctx, func() { disk.Close() })
	}
	return disk, err
}

// Metric returns the sum of the node's series that start with a prefix.
func (vm *VM) Metric(ctx context.Context, prefix string) (sum float64, err error) {
	response, err := vm.Agent.Do(ctx, "localhost", http.MethodGet, "/metrics", nil)
	if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	for line := range strings.Lines(string(text)) {
		if fields := strings.Fields(line); err == nil && strings.HasPrefix(line, prefix) {
			var value float64
			value, err = strconv.ParseFloat(fields[len(fields)-1], 64)
			sum += value
		}
	}
	return sum, err
}

// VMPair is two VMs in lockstep.
type VMPair struct {
	Primary, Secondary *VM
	checkpoint         uint64
}

// StartPair pairs two VMs that have opened their volumes.
func StartPair(ctx context.Context, primary, secondary *VM, lease time.Duration) (*VMPair, error) {
	if _, err := primary.Await(ctx, api.Ready); err != nil {
		return nil, err
	}
	starting := api.Starting{VM: primary.VM, Partner: secondary.ID, LeaseMilliseconds: lease.Milliseconds()}
	return &VMPair{Primary: primary, Secondary: secondary}, api.Tell(ctx, primary.Agent, api.Start, starting)
}

// Prepare starts the next checkpoint on both sides.
func (p *VMPair) Prepare(ctx context.Context) error {
	p.checkpoint++
	for _, vm := range []*VM{p.Secondary, p.Primary} {
		if err := api.Tell(ctx, vm.Agent, api.Prepare, api.Checkpoint{VM: vm.VM, Number: p.checkpoint}); err != nil {
			return err
		}
	}
	return nil
}

// Commit ends it.
func (p *VMPair) Commit(ctx context.Context) error {
	return api.Tell(ctx, p.Secondary.Agent, api.Commit, api.Checkpoint{VM: p.Secondary.VM, Number: p.checkpoint})
}

// Checkpoint does both.
func (p *VMPair) Checkpoint(ctx context.Context) error {
	if err := p.Prepare(ctx); err != nil {
		return err
	}
	return p.Commit(ctx)
}
