// Bench-lockstep measures the disks of a VM pair, beside QEMU's own block
// replication, and prints each figure beside its target. It fails if one is missed.
package main

import (
	"context"
	"time"

	"github.com/godwit-storage/godwit/hack/internal/bench"
	api "github.com/godwit-storage/godwit/internal/lockstepapi"
	"github.com/godwit-storage/godwit/internal/sandbox"
)

const mib = 1 << 20

func main() {
	bench.OfferQuick()
	bench.Main(9, []bench.Benchmark{
		{Name: "writes", Run: measureWrites, OneSession: true},
		{Name: "primary", Run: measurePrimary, OneSession: true},
		{Name: "merge", Run: measureMerge},
		{Name: "failover", Run: measureFailover},
	})
}

// roundBytes is what each VM writes between two checkpoints.
func roundBytes() int64 { return bench.Scaled[int64](64*mib, 4*mib) }

func diskBytes() int64 { return 8 * roundBytes() }

// pair is a filled volume under two VMs, which fio stands in for.
type pair struct {
	*sandbox.VMPair
	primary, secondary string
}

func exportOf(b *bench.Bench, vm *sandbox.VM) string {
	return bench.URI(b.Socket(vm.Node), vm.Export(vm.Volumes[0]))
}

func newPair(ctx context.Context, b *bench.Bench, name string, o api.Opening) (*pair, error) {
	if err := b.Client().Create(ctx, sandbox.NewActiveActive(name, diskBytes())); err != nil {
		return nil, err
	}
	v, err := b.AwaitVolume(ctx, name, sandbox.Healthy)
	if err != nil {
		return nil, err
	}
	primary := b.NewVM(v.Status.Primary, name)
	if err := primary.Open(ctx, api.Opening{}); err != nil {
		return nil, err
	}
	if err := fill(ctx, exportOf(b, primary)); err != nil {
		return nil, err
	}
	return join(ctx, b, primary, sandbox.Backups(v)[0], o)
}

func join(ctx context.Context, b *bench.Bench, primary *sandbox.VM, node string, o api.Opening) (*pair, error) {
	secondary := b.NewVM(node, primary.Volumes...)
	o.Secondary = true
	if err := secondary.Open(ctx, o); err != nil {
		return nil, err
	}
	// Nothing renews the lease, so it has run out when a round ends.
	started, err := sandbox.StartPair(ctx, primary, secondary, api.MinLease)
	return &pair{started, exportOf(b, primary), exportOf(b, secondary)}, err
}

func timed(do func() error) (time.Duration, error) {
	start := time.Now()
	err := do()
	return time.Since(start), err
}
