package lockstep

import (
	"context"
	"errors"
	"slices"

	"github.com/godwit-storage/godwit/internal/call"
	api "github.com/godwit-storage/godwit/internal/lockstepapi"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// A VM goes on alone only once every one of its volumes names it as primary and has
// no running secondary, so two never do. The swap on the first volume is the verdict.
// Whoever then meets one of the others carries that out, so all disks end on one side.

// part ends a secondary VM's place in its pair, and reports whether it has taken over.
// Only its own agent asks for that, once its disks are durable and the lease has run out.
func part(ctx context.Context, r Registry, namespace string, volumes []string, secondary string, takeOver bool) (bool, error) {
	won := true
	for i, name := range volumes {
		v, err := r.Amend(ctx, namespace, name, func(v *Volume) error {
			side, m := v.Pair.Secondary, &v.Config.Membership
			switch {
			case side.VM != secondary:
			case takeOver && v.Pair.Paired():
				// A new grant cuts off the old primary VM, and the epoch its copy.
				m.Epoch, m.Primary, m.InSync = m.Epoch+1, side.Node, []rep.Member{{ID: side.Replica, Node: side.Node}}
				side.Replica = 0
				v.Pair = Pair{Volumes: v.Pair.Volumes, Grant: v.revise(), Primary: side}
			default:
				v.Pair.Secondary = Side{}
				v.revise()
			}
			return nil
		})
		if err != nil && !errors.Is(err, ErrNoVolume) {
			return false, err
		}
		if won = won && v.Pair.Primary.VM == secondary; i == 0 {
			takeOver = won
		}
	}
	return won, nil
}

// separate ends what pairs there are on some volumes, for the primary unless that
// has already lost. If a VM is given, it ends only that VM's.
func separate(ctx context.Context, r Registry, namespace string, volumes []string, vm string) error {
	for _, name := range volumes {
		v, err := r.Amend(ctx, namespace, name, func(*Volume) error { return nil })
		if err == nil && v.Pair.Secondary.VM != "" && (vm == "" || v.Pair.has(vm)) {
			_, err = part(ctx, r, namespace, v.Pair.Volumes, v.Pair.Secondary.VM, false)
		}
		if err != nil && !errors.Is(err, ErrNoVolume) {
			return err
		}
	}
	return nil
}

// survive succeeds if a VM may go on alone without taking over.
func survive(ctx context.Context, r Registry, vm api.VM) error {
	if err := separate(ctx, r, vm.Namespace, vm.Volumes, vm.ID); err != nil {
		return err
	}
	return amendAll(ctx, r, vm, func(v *Volume) error {
		switch {
		case v.Pair.Primary.VM != vm.ID:
			return call.Refuse(api.Lost, "%s", v.displaced())
		case v.Pair.Paired():
			return call.Refuse(api.NotReady, "volume %s has just been paired", v.Name)
		}
		return nil
	})
}

func (v *Volume) displaced() string {
	if v.Pair.Primary.VM == "" {
		return "volume " + v.Name + " has been released"
	}
	return "volume " + v.Name + " now belongs to the VM on " + string(v.Pair.Primary.Node)
}

// amendAll goes through a VM's volumes in their order.
func amendAll(ctx context.Context, r Registry, vm api.VM, edit func(*Volume) error) error {
	for _, name := range vm.Volumes {
		if _, err := r.Amend(ctx, vm.Namespace, name, edit); errors.Is(err, ErrNoVolume) {
			return call.Refuse(api.Invalid, "there is no volume %s/%s", vm.Namespace, name)
		} else if err != nil {
			return err
		}
	}
	return nil
}

// claim gives volumes to a new primary VM.
func claim(ctx context.Context, r Registry, vm api.VM, side Side, force bool) error {
	err := amendAll(ctx, r, vm, func(v *Volume) error { return v.claimable(vm.ID, force) })
	if err != nil {
		return err
	}
	if force {
		// The first volume's verdict must reach the others before it is overwritten.
		for _, name := range vm.Volumes {
			v, err := r.Amend(ctx, vm.Namespace, name, func(*Volume) error { return nil })
			if err == nil && v.Pair.Primary.VM != vm.ID {
				err = separate(ctx, r, vm.Namespace, v.Pair.Volumes, v.Pair.Primary.VM)
			}
			if err != nil {
				return err
			}
		}
	}
	return amendAll(ctx, r, vm, func(v *Volume) error {
		switch err := v.claimable(vm.ID, force); {
		case err != nil || v.Pair.Primary.VM == vm.ID:
			return err
		case v.Pair.Paired():
			return call.Refuse(api.NotReady, "volume %s has just been paired", v.Name)
		}
		v.Pair = Pair{Volumes: vm.Volumes, Grant: v.revise(), Primary: side}
		return nil
	})
}

func (v *Volume) claimable(vm string, force bool) error {
	switch owner := v.Pair.Primary; {
	case !v.ActiveActive:
		return call.Refuse(api.Invalid, "volume %s is not for pairs: set its spec.mode to ActiveActive", v.Name)
	case v.Attached:
		return call.Refuse(api.InUse, "volume %s is attached to a pod or an import: end that first", v.Name)
	case v.Deleted && owner.VM == "":
		return call.Refuse(api.Invalid, "volume %s is being deleted", v.Name)
	case owner.VM != "" && owner.VM != vm && !force:
		return call.Refuse(api.InUse, "volume %s belongs to a VM on %s: join that as its secondary, or use force if it has ended", v.Name, owner.Node)
	}
	return nil
}

// join offers a secondary VM that has no buffers yet. It displaces one that has not started.
func join(ctx context.Context, r Registry, vm api.VM, side Side) error {
	return amendAll(ctx, r, vm, func(v *Volume) error {
		switch pair := v.Pair; {
		case pair.Secondary.VM == vm.ID && pair.Paired():
			return errNoBuffers
		case pair.Secondary.VM == vm.ID:
			return nil
		case pair.Primary.VM == "" && v.ActiveActive:
			return call.Refuse(api.NotReady, "volume %s has no primary VM yet", v.Name)
		case pair.Primary.VM == "":
			return v.claimable(vm.ID, false)
		case !slices.Equal(pair.Volumes, vm.Volumes) || pair.Primary.VM == vm.ID:
			return call.Refuse(api.Invalid, "the primary VM has the volumes %q: name the same, in that order, under another ID", pair.Volumes)
		case pair.Primary.Node == side.Node:
			return call.Refuse(api.NotReady, "the primary VM runs on %s too: a secondary needs another node", side.Node)
		case pair.Paired():
			return call.Refuse(api.NotReady, "volume %s has a secondary VM on %s", v.Name, pair.Secondary.Node)
		}
		v.Pair.Secondary = side
		v.revise()
		return nil
	})
}

// engage takes the secondary's copies out of the in-sync sets.
func engage(ctx context.Context, r Registry, vm api.VM, secondary string) error {
	return amendAll(ctx, r, vm, func(v *Volume) error {
		switch {
		case v.Pair.Primary.VM != vm.ID || v.Pair.Secondary.VM != secondary:
			return call.Refuse(api.Broken, "the secondary VM has left volume %s", v.Name)
		case v.Pair.Paired():
			return nil
		case v.unready() != "":
			return call.Refuse(api.Broken, "volume %s cannot be paired: %s", v.Name, v.unready())
		}
		m := &v.Config.Membership
		near, _ := m.On(v.Pair.Primary.Node)
		far, _ := m.On(v.Pair.Secondary.Node)
		m.InSync, v.Pair.Secondary.Replica = []rep.Member{near}, far.ID
		v.revise()
		return nil
	})
}

// release takes a VM that has ended off its volumes.
func release(ctx context.Context, r Registry, vm api.VM) error {
	if err := separate(ctx, r, vm.Namespace, vm.Volumes, vm.ID); err != nil {
		return err
	}
	for _, name := range vm.Volumes {
		_, err := r.Amend(ctx, vm.Namespace, name, func(v *Volume) error {
			switch {
			case v.Pair.Primary.VM != vm.ID:
			case v.Pair.Paired():
				return call.Refuse(api.NotReady, "volume %s has just been paired", v.Name)
			default:
				v.Pair = Pair{}
				v.revise()
			}
			return nil
		})
		if err != nil && !errors.Is(err, ErrNoVolume) {
			return err
		}
	}
	return nil
}
