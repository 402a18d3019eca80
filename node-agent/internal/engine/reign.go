package engine

import (
	"context"
	"sync"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	"github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// Duties is the work that falls to a volume's primary beside serving it. Each
// method is called on a goroutine of its own.
type Duties interface {
	// Lead is called once for each reign, and returns when that ends.
	Lead(*Reign)
	// Fetch fills data from the source that the traits name. It keeps trying
	// while that may help and the reign lasts.
	Fetch(r *Reign, traits replication.Traits, first blocklog.Block, data []byte) error
}

// Reign is a spell in which this node serves as a volume's primary, on one source.
// It is safe for concurrent use.
type Reign struct {
	// Context ends with the reign.
	Context context.Context
	ID      VolumeID
	// Log is for reading. Only errands change it.
	Log *blocklog.Log

	runner     *runner
	epoch      replication.Epoch
	generation uint64
	end        context.CancelCauseFunc

	mu   sync.Mutex
	head replication.Seq
	// moved and reassigned are made by whoever waits, and closed by the event.
	moved, reassigned chan struct{}
}

// watchReign starts and ends reigns, and returns the present one or nil.
func (r *runner) watchReign() *Reign {
	epoch, reign := r.host.Serving(), r.reign.Load()
	if reign != nil && (reign.epoch != epoch || reign.generation != r.host.Store().State().Traits.Generation) {
		reign.end(replication.ErrNotServing)
		reign = nil
		r.reign.Store(nil)
	}
	if epoch == 0 {
		return nil
	}
	store := r.host.Store()
	if reign == nil {
		reign = &Reign{ID: VolumeID(r.id.String()), Log: store.Log(), runner: r, epoch: epoch, generation: store.State().Traits.Generation}
		reign.Context, reign.end = context.WithCancelCause(context.Background())
		r.reign.Store(reign)
		if duties := r.engine.options.Duties; duties != nil {
			go duties.Lead(reign)
		}
	}
	reign.mu.Lock()
	defer reign.mu.Unlock()
	if head := store.State().Head.Seq; head != reign.head {
		reign.head = head
		signal(&reign.moved)
	}
	return reign
}

func signal(event *chan struct{}) {
	if *event != nil {
		close(*event)
		*event = nil
	}
}

func await(event *chan struct{}) <-chan struct{} {
	if *event == nil {
		*event = make(chan struct{})
	}
	return *event
}

// Fetch implements host.Env.
func (r *runner) Fetch(traits replication.Traits, first blocklog.Block, data []byte, then func(error)) {
	reign, duties := r.watchReign(), r.engine.options.Duties
	go func() {
		err := replication.ErrNotServing
		if reign != nil && duties != nil {
			err = duties.Fetch(reign, traits, first, data)
		}
		r.do(func() { then(err) })
	}()
}

// Reign returns this node's reign over a volume, or replication.ErrNotServing.
func (e *Engine) Reign(volume VolumeID) (*Reign, error) {
	if r := e.runnerOf(volume); r != nil {
		if reign := r.reign.Load(); reign != nil {
			return reign, nil
		}
	}
	return nil, replication.ErrNotServing
}

// Run takes an errand in this reign, and returns it once it has ended. If ctx ends
// first the work may still be done, so the caller must not touch what it uses.
func (r *Reign) Run(ctx context.Context, errand replication.Errand, work host.Work) (replication.Errand, error) {
	errand.Epoch = r.epoch
	err := r.runner.call(ctx, func(done func(error)) {
		if r.runner.watchReign() != r {
			done(replication.ErrNotServing)
			return
		}
		r.runner.host.Run(&errand, work, func() { done(errand.Err) })
	})
	if err != nil {
		return replication.Errand{}, err
	}
	return errand, nil
}

// Inspect lets look read the volume's Host between two events, if the reign lasts.
func (r *Reign) Inspect(look func(*host.Host)) error {
	return r.runner.call(context.Background(), func(done func(error)) {
		if r.runner.watchReign() != r {
			done(replication.ErrNotServing)
			return
		}
		look(r.runner.host)
		done(nil)
	})
}

// Epoch returns the one that the reign is in.
func (r *Reign) Epoch() replication.Epoch { return r.epoch }

// Head returns the sequence number of the last change, and a channel that is closed by the next.
func (r *Reign) Head() (replication.Seq, <-chan struct{}) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.head, await(&r.moved)
}

// Assignment returns what the cluster says of the volume, and a channel that is
// closed when it says something again.
func (r *Reign) Assignment() (Assignment, <-chan struct{}) {
	r.mu.Lock()
	changed := await(&r.reassigned)
	r.mu.Unlock()
	e := r.runner.engine
	e.mu.RLock()
	defer e.mu.RUnlock()
	return e.volumes[r.runner.id], changed
}

func (r *Reign) reassign() {
	r.mu.Lock()
	defer r.mu.Unlock()
	signal(&r.reassigned)
}
