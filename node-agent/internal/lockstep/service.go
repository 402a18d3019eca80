// Package lockstep is an agent's part in fault-tolerant VM pairs. It answers the
// hypervisor on its node, as package lockstepapi declares, gives each VM its exports,
// and settles which VM of a pair survives. docs/internals/lockstep.md describes the design.
package lockstep

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"regexp"
	"slices"
	"sync"
	"time"

	"github.com/godwit-storage/godwit/internal/call"
	api "github.com/godwit-storage/godwit/internal/lockstepapi"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/ioswitch"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	// patience bounds a wait for what a healthy cluster does at once.
	patience = 15 * time.Second
	// pollEvery is how often such a wait looks, and retryEvery how often a failed swap is tried.
	pollEvery  = 500 * time.Microsecond
	retryEvery = 250 * time.Millisecond
)

// Service is safe for concurrent use.
type Service struct {
	// These are set before any method but Metrics is called.
	Registry Registry
	Peers    *call.Client
	Engine   *engine.Engine

	node    rep.Node
	budget  *ioswitch.Budget
	log     *slog.Logger
	metrics *metrics
	// ended wakes Run when a secondary has.
	ended chan struct{}

	mu          sync.Mutex
	secondaries map[string]*secondary
}

// New returns a Service with no VMs.
func New(node string, budget *ioswitch.Budget, log *slog.Logger) *Service {
	s := &Service{node: rep.Node(node), budget: budget, log: log, ended: make(chan struct{}, 1), secondaries: map[string]*secondary{}}
	s.metrics = newMetrics(s)
	return s
}

// Run answers the hypervisors on l until ctx ends, and then drops all buffers.
func (s *Service) Run(ctx context.Context, l net.Listener) error {
	mux := http.NewServeMux()
	answer(mux, api.Open, func(o api.Opening) api.VM { return o.VM }, s.open)
	answer(mux, api.Start, func(st api.Starting) api.VM { return st.VM }, s.start)
	answer(mux, api.Prepare, func(c api.Checkpoint) api.VM { return c.VM }, s.prepare)
	answer(mux, api.Commit, func(c api.Checkpoint) api.VM { return c.VM }, s.commit)
	answer(mux, api.Failover, func(vm api.VM) api.VM { return vm }, s.failover)
	answer(mux, api.Close, func(vm api.VM) api.VM { return vm }, s.close)
	api.Watch.Handle(mux, s.watch)
	mux.Handle("GET /metrics", s.Metrics())
	server := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second, BaseContext: func(net.Listener) context.Context { return ctx }}

	ctx, cancel := context.WithCancel(ctx)
	var tending sync.WaitGroup
	tending.Go(func() { s.tend(ctx) })
	context.AfterFunc(ctx, func() { server.Close() })
	err := server.Serve(l)
	cancel()
	tending.Wait()
	for _, b := range s.all() {
		b.end(errors.New("the agent is stopping"))
	}
	if errors.Is(err, http.ErrServerClosed) {
		return nil
	}
	return err
}

func answer[In any](mux *http.ServeMux, method call.Method[In, api.Done], vmOf func(In) api.VM, do func(context.Context, In) error) {
	method.Handle(mux, func(ctx context.Context, in In) (api.Done, error) {
		if err := check(vmOf(in)); err != nil {
			return api.Done{}, err
		}
		return api.Done{}, do(ctx, in)
	})
}

var (
	vmID       = regexp.MustCompile(`^[A-Za-z0-9]{8,64}$`)
	objectName = regexp.MustCompile(`^[a-z0-9][-.a-z0-9]{0,252}$`)
)

func check(vm api.VM) error {
	switch n := len(vm.Volumes); {
	case !vmID.MatchString(vm.ID):
		return call.Refuse(api.Invalid, "a VM's ID must be 8 to 64 letters and digits")
	case n == 0 || n > api.MaxVolumes || len(slices.Compact(slices.Sorted(slices.Values(vm.Volumes)))) != n:
		return call.Refuse(api.Invalid, "name from 1 to %d volumes, each once", api.MaxVolumes)
	}
	for _, name := range append([]string{vm.Namespace}, vm.Volumes...) {
		if !objectName.MatchString(name) {
			return call.Refuse(api.Invalid, "%.300q is not the name of a namespace or a volume", name)
		}
	}
	return nil
}

func (s *Service) secondary(vm string) *secondary {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.secondaries[vm]
}

func (s *Service) all() (all []*secondary) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, b := range s.secondaries {
		all = append(all, b)
	}
	return all
}

func (s *Service) open(ctx context.Context, o api.Opening) error {
	side := Side{VM: o.ID, Node: s.node, Contact: o.Contact}
	switch {
	case len(o.Contact) > api.MaxContactBytes:
		return call.Refuse(api.Invalid, "a contact has at most %d bytes", api.MaxContactBytes)
	case o.Secondary && o.Force:
		return call.Refuse(api.Invalid, "force is for a primary VM: leave it out")
	case o.Secondary:
		return s.openSecondary(ctx, o, side)
	}
	if err := claim(ctx, s.Registry, o.VM, side, o.Force); err != nil {
		return err
	}
	return s.awaitNamed(ctx, o.VM)
}

// awaitNamed returns once this node has heard that the volumes have the VM.
func (s *Service) awaitNamed(ctx context.Context, vm api.VM) error {
	return s.awaitAll(ctx, vm, func(v Volume) bool { return v.Pair.has(vm.ID) })
}

func (s *Service) awaitAll(ctx context.Context, vm api.VM, is func(Volume) bool) error {
	return await(ctx, func() (bool, error) {
		volumes, err := s.volumes(vm)
		return err == nil && !slices.ContainsFunc(volumes, func(v Volume) bool { return !is(v) }), nil
	})
}

func await(ctx context.Context, done func() (bool, error)) error {
	for start := time.Now(); ; time.Sleep(pollEvery + time.Since(start)/16) {
		if ok, err := done(); ok || err != nil {
			return err
		}
		if ctx.Err() != nil || time.Since(start) > patience {
			return call.Refuse(api.NotReady, "gave up waiting for the volumes' copies, or for the API server")
		}
	}
}

func (s *Service) volumes(vm api.VM) ([]Volume, error) {
	volumes := make([]Volume, len(vm.Volumes))
	for i, name := range vm.Volumes {
		var err error
		if volumes[i], err = s.Registry.Known(vm.Namespace, name); err != nil {
			return nil, err
		}
	}
	return volumes, nil
}

func (s *Service) watch(ctx context.Context, vm api.VM) (api.Status, error) {
	if err := check(vm); err != nil {
		return api.Status{}, err
	}
	b := s.secondary(vm.ID)
	volumes, err := s.volumes(vm)
	switch {
	case errors.Is(err, ErrNoVolume):
		return api.Status{Phase: api.Ended, Message: "one of its volumes has been deleted"}, nil
	case err != nil:
		return api.Status{}, err
	case b != nil:
		return b.status(volumes[0].Pair.Primary), nil
	}
	return s.watchPrimary(ctx, vm, volumes), nil
}

func (s *Service) prepare(ctx context.Context, c api.Checkpoint) error {
	if b := s.secondary(c.ID); b != nil {
		return b.prepare(c.Number)
	}
	return s.preparePrimary(ctx, c)
}

var errNoBuffers = call.Refuse(api.Lost, "this node has no buffers for the secondary VM")

func (s *Service) commit(_ context.Context, c api.Checkpoint) error {
	if b := s.secondary(c.ID); b != nil {
		return b.commit(c.Number)
	}
	return errNoBuffers
}

func (s *Service) failover(ctx context.Context, vm api.VM) error {
	if b := s.secondary(vm.ID); b != nil {
		return b.failover(ctx)
	}
	if err := s.checkServing(ctx, vm); err != nil {
		return err
	}
	if err := survive(ctx, s.Registry, vm); err != nil {
		return err
	}
	// Watch must not go on to describe the pair that has ended.
	return s.awaitAll(ctx, vm, func(v Volume) bool { return v.Pair.Primary.VM == vm.ID && !v.Pair.Paired() })
}

func (s *Service) close(ctx context.Context, vm api.VM) error {
	if b := s.secondary(vm.ID); b != nil {
		b.end(errors.New("its hypervisor has closed it"))
	}
	return release(ctx, s.Registry, vm)
}

// tend keeps this node's secondaries and the volumes' pairs in step: one that the
// volumes have dropped ends, and one that has ended is dropped from them.
func (s *Service) tend(ctx context.Context) {
	for {
		for _, b := range s.all() {
			b.review()
		}
		var retry <-chan time.Time
		for _, v := range s.Registry.Pairs() {
			if side := v.Pair.Secondary; side.Node == s.node && s.secondary(side.VM) == nil {
				if _, err := part(ctx, s.Registry, v.Namespace, v.Pair.Volumes, side.VM, false); err != nil {
					retry = time.After(retryEvery)
				}
			}
		}
		select {
		case <-s.Registry.PairsChanged():
		case <-s.ended:
		case <-retry:
		case <-ctx.Done():
			return
		}
	}
}
