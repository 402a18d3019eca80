package host

import (
	"errors"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// reopenAfter is the pause before another try at a copy that the volume needs.
const reopenAfter = 5 * time.Second

// openCopy is the node's copy while it is in service.
type openCopy struct {
	*rep.Replica
	store *replica.Store
	// diversion is set while a secondary VM runs on the copy.
	diversion Diversion

	changedAt, upkeepAt   rep.Time
	inUpkeep, swapFailing bool
}

// keeper is what a Host knows about getting its copy into and out of service.
type keeper struct {
	// working means that the copy is being opened, closed or deleted.
	working bool
	// freed keeps a deleted copy from being made again on an outdated configuration.
	freed bool
	// absent means that there is no copy to open, and none is to be made.
	absent   bool
	stopping bool
	frees    []func(error)

	distrusted bool
	reopenAt   rep.Time
	report     Report
}

// Free deletes the node's copy, and then calls done.
func (h *Host) Free(done func(error)) { h.frees = append(h.frees, done) }

// Stop hands the volume over if this node leads it, and closes the copy.
func (h *Host) Stop() { h.stopping = true }

// Closed reports whether the Host has no copy open, and nothing to do on disk.
func (h *Host) Closed() bool { return h.copy == nil && !h.working && len(h.frees) == 0 }

// keep opens, closes or deletes the copy, one step at a time.
func (h *Host) keep() {
	if h.working {
		return
	}
	wanted := h.config.Placed(h.Node) && !h.stopping && !h.freed && !h.absent
	switch {
	case h.copy != nil && (!wanted || len(h.frees) > 0):
		h.close()
	case len(h.frees) > 0:
		h.free()
	case !wanted:
		h.tell(Report{})
	case h.copy == nil && h.worthOpening() && h.out.Due(h.reopenAt):
		h.open()
	}
}

// worthOpening leaves a failed copy out of service, for the controller to
// replace, unless the volume has no other way to go on.
func (h *Host) worthOpening() bool {
	_, member := h.config.Membership.On(h.Node)
	return h.report.Fault == "" || !h.distrusted || member || h.config.Promote == h.Node || h.config.Membership.Epoch == 0
}

func (h *Host) tell(report Report) {
	if report != h.report {
		h.report = report
		if report != (Report{}) {
			h.env.Report(report)
		}
	}
}

// work runs a step in the background, while no other can start.
func (h *Host) work(step func() error, then func(error)) {
	h.working = true
	h.spawn(Opening, step, func(err error) {
		h.working = false
		then(err)
	})
}

func (h *Host) open() {
	create, id, distrusted := h.config.Staying(h.Node), rep.ReplicaID(h.env.Random()), h.distrusted
	var store *replica.Store
	h.work(func() (err error) {
		store, err = h.Home.Open(h.Name, distrusted)
		if errors.Is(err, blocklog.ErrNotExist) && create {
			store, err = h.Home.Create(h.Name, id)
		} else if errors.Is(err, blocklog.ErrFailed) {
			// Recovery syncs the tail. The next try could succeed with the tail gone.
			_ = h.Home.Distrust(h.Name)
		}
		return err
	}, func(err error) { h.opened(store, err) })
}

func (h *Host) opened(store *replica.Store, err error) {
	if errors.Is(err, blocklog.ErrNotExist) {
		h.absent = !h.config.Staying(h.Node)
		return
	}
	if err != nil {
		if h.report.Fault != err.Error() {
			h.Log.Error("cannot open the copy", "error", err)
		}
		h.distrusted, h.reopenAt = h.distrusted || errors.Is(err, blocklog.ErrFailed), h.out.Now+reopenAfter
		h.tell(Report{Replica: h.report.Replica, Fault: err.Error()})
		return
	}
	state := store.State()
	h.Log.Info("copy opened", "replica", state.ID, "epoch", state.Head.Epoch, "seq", state.Head.Seq, "suspect", state.Suspect)
	h.distrusted = false
	h.copy = &openCopy{Replica: rep.NewReplica(h.Node, state, &h.out, h.Limits), store: store, changedAt: h.out.Now}
	h.copy.Configure(h.config)
	for _, node := range h.links {
		h.copy.LinkUp(node)
	}
}

// withdraw takes the copy out of service. Gone goes after whatever it had to say.
func (h *Host) withdraw() *replica.Store {
	store := h.copy.store
	if d := h.copy.diversion; d != nil {
		d.Fail(errors.New("the secondary's copy is out of service"))
	}
	h.copy = nil
	for _, node := range append([]rep.Node{h.Node}, h.links...) {
		h.out.Sends = append(h.out.Sends, rep.Send{To: node, Message: &rep.Gone{}})
	}
	return store
}

func (h *Host) close() {
	h.copy.Retire()
	store := h.withdraw()
	h.work(func() error {
		if err := store.Close(); err != nil {
			return errors.Join(err, h.Home.Distrust(h.Name))
		}
		return nil
	}, func(err error) {
		if err != nil {
			h.distrusted = true
			h.Log.Error("the copy did not close cleanly", "error", err)
		}
	})
}

// Condemn takes a copy out of service for a fault that was found from outside,
// unless it has gone already. A primary hands over first.
func (h *Host) Condemn(s *replica.Store, cause error) {
	if h.Store() == s {
		h.out.Now = h.env.Now()
		h.copy.Retire()
		h.fail(cause)
	}
}

func (h *Host) fail(cause error) {
	h.Log.Error("the copy is out of service", "error", cause)
	store := h.withdraw()
	h.distrusted, h.reopenAt = true, h.out.Now+reopenAfter
	h.tell(Report{Replica: store.State().ID, Fault: cause.Error()})
	h.work(func() error { return errors.Join(h.Home.Distrust(h.Name), store.Log().Close()) }, func(err error) {
		if err != nil {
			h.Log.Warn("cannot record the failure on disk", "error", err)
		}
	})
}

func (h *Host) free() {
	frees := h.frees
	h.frees, h.freed = nil, h.config.Staying(h.Node)
	h.distrusted, h.reopenAt = false, 0
	h.tell(Report{})
	h.work(func() error { return h.Home.Pool.Remove(h.Name) }, func(err error) {
		for _, done := range frees {
			done(err)
		}
	})
}
