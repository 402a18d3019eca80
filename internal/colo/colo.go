// Package colo runs one QEMU of a fault-tolerant pair. QEMU's COLO keeps the two VMs
// in step; this package stands in their migration stream, has the agents take each
// step with them, and decides when one goes on alone. docs/internals/lockstep.md describes it.
package colo

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync/atomic"
	"time"

	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	api "github.com/godwit-storage/godwit/internal/lockstepapi"
)

const (
	pollEvery  = 20 * time.Millisecond
	retryEvery = 200 * time.Millisecond
	// callPatience bounds one call to the agent that is tried again.
	callPatience = 20 * time.Second
	maxNetdevs   = 16
)

// Options describe one side.
type Options struct {
	Namespace string
	Volumes   []string
	// NBDSocket is the agent's.
	NBDSocket string
	// Command starts QEMU. Its disks are the block nodes disk0, disk1 and so on.
	Command []string
	// Netdevs are the IDs of QEMU's network back ends.
	Netdevs []string

	// Secondary joins the VM that has the volumes, and Force takes them from it.
	Secondary, Force bool
	// Listen is where a secondary waits for the primary, which dials Advertise if that is set.
	Listen, Advertise string

	// A secondary takes the primary's Lease. Interval is the longest time between checkpoints.
	Lease, Interval time.Duration
	// Patience is how long a side keeps its place while its QEMU or its agent does not answer.
	Patience time.Duration
	Log      *slog.Logger
}

func (o Options) check() error {
	switch {
	case o.Lease < api.MinLease || o.Lease > api.MaxLease:
		return fmt.Errorf("--lease must be from %v to %v", api.MinLease, api.MaxLease)
	case o.Interval < 10*time.Millisecond || o.Interval > time.Hour:
		return errors.New("--checkpoint-interval must be from 10ms to 1h")
	case o.Patience < o.Lease:
		return errors.New("--patience must be at least --lease")
	case len(o.Netdevs) > maxNetdevs:
		return fmt.Errorf("a pair has at most %d networks", maxNetdevs)
	}
	return checkCommand(o.Command)
}

// side is one run of one VM.
type side struct {
	Options
	agent    api.Agent
	vm       api.VM
	identity identity
	qemu     *qemu
	lease    *lease
	// hasHeir means that a secondary may take over from this VM.
	hasHeir atomic.Bool
}

// Run starts QEMU, and returns once that has ended. A secondary that takes over goes
// on as primary, and a primary pairs with each secondary that joins it. When ctx
// ends, so does this side's VM, and the other goes on.
func Run(ctx context.Context, o Options) (err error) {
	if err := o.check(); err != nil {
		return err
	}
	s := &side{Options: o, agent: api.NewAgent(o.NBDSocket), vm: api.VM{ID: rand.Text(), Namespace: o.Namespace, Volumes: o.Volumes}}
	defer s.agent.Close()
	if s.identity, err = newIdentity(); err != nil {
		return err
	}
	var listener net.Listener
	if o.Secondary {
		if listener, err = s.listen(); err != nil {
			return err
		}
		defer listener.Close()
	}
	if _, err := api.Ask(ctx, s.agent, api.Watch, s.vm); agentGone(err) {
		return fmt.Errorf("no agent answers beside --nbd-socket %s: %w", o.NBDSocket, err)
	} else if call.Reason(err) == api.Invalid {
		return err
	}
	defer func() {
		if !s.hasHeir.Load() {
			s.closeDisks(ctx)
		}
	}()
	err = insist(ctx, s, api.Open, api.Opening{VM: s.vm, Secondary: o.Secondary, Force: o.Force, Contact: s.identity.contact(s.Advertise)})
	if err == nil {
		s.qemu, err = s.startQEMU(ctx)
	}
	if err == nil {
		err = s.supervise(ctx, listener)
	}
	if ctx.Err() != nil {
		return nil
	}
	return err
}

func (s *side) listen() (net.Listener, error) {
	listener, err := net.Listen("tcp", s.Listen)
	if err != nil {
		return nil, fmt.Errorf("listen for the primary: %w", err)
	}
	if address := listener.Addr().(*net.TCPAddr); s.Advertise == "" && address.IP.IsUnspecified() {
		listener.Close()
		return nil, errors.New("the primary cannot dial every address: put this host's in --listen, or set --advertise")
	} else if s.Advertise == "" {
		s.Advertise = address.String()
	}
	return listener, nil
}

var errExited = errors.New("QEMU has ended")

// supervise returns once QEMU has ended.
func (s *side) supervise(parent context.Context, listener net.Listener) (err error) {
	ctx, cancel := context.WithCancelCause(parent)
	defer cancel(nil)
	go func() {
		<-s.qemu.exited
		cancel(errExited)
	}()
	if s.lease, err = newLease(s.qemu.process, s.Log); err == nil && s.Secondary {
		err = s.follow(ctx, listener)
	}
	leading := err == nil
	if leading {
		err = s.lead(ctx)
	}
	if leading && !s.hasHeir.Load() && parent.Err() != nil {
		s.qemu.quit()
	}
	ended := errors.Is(err, errMonitorClosed) || errors.Is(err, errExited)
	if ended {
		s.qemu.quit()
	}
	if s.qemu.kill(); s.lease != nil {
		s.lease.free()
	}
	switch {
	case !ended:
		return err
	case s.qemu.wasPoweredOff():
		s.hasHeir.Store(false)
		return nil
	}
	return errors.Join(errExited, s.qemu.outcome)
}

func (s *side) closeDisks(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), quitPatience)
	defer cancel()
	if err := api.Tell(ctx, s.agent, api.Close, s.vm); err != nil {
		s.Log.Warn("the volumes may still name this VM; godwit lockstep release mends that", "error", err)
	}
}

// Release takes volumes from whichever VMs have them.
func Release(ctx context.Context, nbdSocket, namespace string, volumes []string) error {
	agent, vm := api.NewAgent(nbdSocket), api.VM{ID: rand.Text(), Namespace: namespace, Volumes: volumes}
	defer agent.Close()
	if err := api.Tell(ctx, agent, api.Open, api.Opening{VM: vm, Force: true}); err != nil {
		return err
	}
	return api.Tell(ctx, agent, api.Close, vm)
}

// insist repeats a call until it succeeds, or is refused for good.
func insist[In any](ctx context.Context, s *side, method call.Method[In, api.Done], in In) error {
	for said := ""; ; {
		try, cancel := context.WithTimeout(ctx, callPatience+2*s.Lease)
		err := api.Tell(try, s.agent, method, in)
		cancel()
		if reason := call.Reason(err); err == nil || reason != "" && reason != api.NotReady {
			return err
		}
		if err.Error() != said && ctx.Err() == nil {
			said = err.Error()
			s.Log.Info("waiting", "call", method, "cause", err)
		}
		if err := ctxtime.Wait(ctx, retryEvery); err != nil {
			return err
		}
	}
}

var errHung = errors.New("QEMU does not answer")

// ping fails if QEMU has ended or hangs. One that its lease has stopped is taken to be well.
func (s *side) ping(ctx context.Context, patience time.Duration) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answered := make(chan error, 1)
	go func() { answered <- s.qemu.do(ctx, "query-status", nil) }()
	for start := time.Now(); time.Since(start) < patience; {
		select {
		case err := <-answered:
			return err
		case <-time.After(5 * pollEvery):
		}
		if s.lease.isStopped() {
			return nil
		}
	}
	return errHung
}

// keepPinging returns once QEMU has ended or hangs, or ctx has ended.
func (s *side) keepPinging(ctx context.Context, patience time.Duration) (err error) {
	for err == nil {
		if err = ctxtime.Wait(ctx, time.Second); err == nil && !s.lease.isStopped() {
			err = s.ping(ctx, patience)
		}
	}
	return err
}

func (s *side) enableCOLO(ctx context.Context) error {
	return s.qemu.do(ctx, "migrate-set-capabilities", object{"capabilities": []object{{"capability": "x-colo", "state": true}}})
}
