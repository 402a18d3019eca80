package lockstep

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/godwit-storage/godwit/internal/call"
	api "github.com/godwit-storage/godwit/internal/lockstepapi"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// The primary's agent keeps nothing for a pair. It passes its hypervisor's calls on
// to the secondary's agent, and the writes travel on the volumes' own streams.

// order is what the primary's agent tells the secondary's.
type order struct {
	Secondary string `json:"secondary"`
	// Heads are where the stopped VM's disks stand.
	Heads      []rep.Position `json:"heads,omitempty"`
	Checkpoint uint64         `json:"checkpoint,omitempty"`
	Lease      time.Duration  `json:"lease,omitempty"`
}

const (
	startCall call.Method[order, api.Done]   = "/v1/lockstep/peer/start"
	sealCall  call.Method[order, api.Done]   = "/v1/lockstep/peer/seal"
	renewCall call.Method[order, api.Status] = "/v1/lockstep/peer/renew"
)

// Handle makes mux answer other agents.
func (s *Service) Handle(mux *http.ServeMux) {
	obey(s, mux, startCall, func(ctx context.Context, b *secondary, o order) (api.Done, error) { return api.Done{}, b.start(ctx, o) })
	obey(s, mux, sealCall, func(ctx context.Context, b *secondary, o order) (api.Done, error) { return api.Done{}, b.seal(ctx, o) })
	obey(s, mux, renewCall, func(_ context.Context, b *secondary, _ order) (api.Status, error) { return b.renew() })
}

func obey[Out any](s *Service, mux *http.ServeMux, method call.Method[order, Out], do func(context.Context, *secondary, order) (Out, error)) {
	method.Handle(mux, func(ctx context.Context, o order) (out Out, err error) {
		b := s.secondary(o.Secondary)
		if b == nil {
			return out, errNoBuffers
		}
		return do(ctx, b, o)
	})
}

func (s *Service) watchPrimary(ctx context.Context, vm api.VM, volumes []Volume) api.Status {
	partner := volumes[0].Pair.Secondary
	status := api.Status{Phase: api.Ready, Partner: partner.VM, Contact: partner.Contact}
	for _, v := range volumes {
		if v.Pair.Secondary.VM == vm.ID {
			return api.Status{Phase: api.Ended, Message: errNoBuffers.Error()}
		} else if v.Pair.Primary.VM != vm.ID {
			return api.Status{Phase: api.Ended, Message: v.displaced()}
		}
	}
	switch {
	case partner.VM == "":
		status.Phase = api.Alone
	case volumes[0].Pair.Paired():
		renewed, err := renewCall.Call(ctx, s.Peers, string(partner.Node), order{Secondary: partner.VM})
		if err != nil {
			renewed = api.Status{Phase: api.Split, Message: err.Error()}
		}
		renewed.Partner, renewed.Contact = partner.VM, partner.Contact
		return renewed
	default:
		for _, v := range volumes {
			if v.Pair.Secondary.VM != partner.VM {
				status.Phase, status.Message = api.Joining, fmt.Sprintf("volume %s: the secondary has not opened it", v.Name)
			} else if why := v.unready(); why != "" {
				status.Phase, status.Message = api.Joining, fmt.Sprintf("volume %s: %s", v.Name, why)
			}
		}
	}
	return status
}

func (s *Service) start(ctx context.Context, st api.Starting) error {
	if ms := st.LeaseMilliseconds; ms < api.MinLease.Milliseconds() || ms > api.MaxLease.Milliseconds() {
		return call.Refuse(api.Invalid, "a lease must be from %v to %v", api.MinLease, api.MaxLease)
	} else if !vmID.MatchString(st.Partner) {
		return call.Refuse(api.Invalid, "name the partner that watch gave")
	}
	if err := engage(ctx, s.Registry, st.VM, st.Partner); err != nil {
		return err
	}
	// Once the primary knows of the pair it takes no other client's writes, and needs no lease of the secondary's copy.
	var o order
	var node rep.Node
	err := await(ctx, func() (bool, error) {
		var err error
		o, node, err = s.order(st.VM)
		return err == nil && o.Secondary == st.Partner, nil
	})
	if err != nil {
		return err
	}
	o.Lease = time.Duration(st.LeaseMilliseconds) * time.Millisecond
	_, err = startCall.Call(ctx, s.Peers, string(node), o)
	return broken(err)
}

func (s *Service) preparePrimary(ctx context.Context, c api.Checkpoint) error {
	o, node, err := s.order(c.VM)
	if err != nil {
		return err
	}
	o.Checkpoint = c.Number
	_, err = sealCall.Call(ctx, s.Peers, string(node), o)
	return broken(err)
}

// checkServing keeps a primary VM that has lost a disk from ending the secondary, which has them all.
func (s *Service) checkServing(ctx context.Context, vm api.VM) error {
	volumes, err := s.volumes(vm)
	if errors.Is(err, ErrNoVolume) {
		return nil // the swap finds that too
	}
	for _, v := range volumes {
		if v.Pair.Primary.VM != vm.ID || !v.Pair.Paired() {
			return nil
		}
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for _, v := range volumes {
		reign, err := s.Engine.Reign(v.ID)
		if err == nil {
			// A disk that hangs takes no sync.
			_, err = reign.Run(ctx, rep.Errand{Durable: true}, nil)
		}
		if err != nil {
			return call.Refuse(api.NotReady, "the copy of volume %s on this node does not serve: %v", v.Name, err)
		}
	}
	return err
}

// broken words a failure of the secondary for the primary, which has not lost by it.
func broken(err error) error {
	if err == nil || call.Reason(err) == api.Invalid {
		return err
	}
	return call.Refuse(api.Broken, "the secondary: %v", err)
}

// order says where a paired primary VM's disks stand, and which node to tell.
func (s *Service) order(vm api.VM) (o order, node rep.Node, err error) {
	volumes, err := s.volumes(vm)
	if err != nil {
		return o, node, err
	}
	o.Secondary, node = volumes[0].Pair.Secondary.VM, volumes[0].Pair.Secondary.Node
	for _, v := range volumes {
		if v.Pair.Primary.VM != vm.ID || !v.Pair.Paired() || v.Pair.Secondary.VM != o.Secondary {
			return o, node, call.Refuse(api.Broken, "the VM is not the primary of a pair on volume %s", v.Name)
		}
		err := s.Engine.Visit(v.ID, func(h *host.Host) error {
			if h.Serving() == 0 || h.Secondary() != node {
				return rep.ErrNotServing
			}
			o.Heads = append(o.Heads, h.Store().State().Head)
			return nil
		})
		if err != nil {
			return o, node, call.Refuse(api.Broken, "volume %s: %v", v.Name, err)
		}
	}
	return o, node, nil
}
