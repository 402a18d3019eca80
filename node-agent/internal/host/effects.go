package host

import (
	"errors"
	"fmt"
	"runtime/debug"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// inlineReadBytes is the largest read that may hold up the volume's other events.
const inlineReadBytes = 64 << 10

// perform empties the outbox, and reports whether there was anything in it. A
// message to this node is an event like any other, so it waits until the effects
// of the last one are done.
func (h *Host) perform() (busy bool) {
	for next := 0; ; next++ {
		for h.performOnce() {
			busy = true
		}
		if next == len(h.local) {
			clear(h.local)
			h.local = h.local[:0]
			return busy
		}
		h.deliver(h.Node, h.local[next])
	}
}

func (h *Host) performOnce() bool {
	o := &h.out
	busy := len(o.Sends)+len(o.Releases)+len(o.Completions)+len(o.Jobs) > 0
	h.sendAll()
	for _, b := range o.Releases {
		b.Release()
	}
	h.recordUnsynced()
	for _, c := range o.Completions {
		c.Request.Done(c.Request, c.Err)
	}
	o.Releases, o.Completions = emptied(o.Releases), emptied(o.Completions)
	// A job may add more, and ends them all if it takes the copy out of service.
	for i := 0; i < len(o.Jobs) && h.copy != nil; i++ {
		h.sendAll() // so that the peer works beside this job
		h.run(h.copy, o.Jobs[i])
	}
	o.Jobs = emptied(o.Jobs)
	return busy
}

func (h *Host) sendAll() {
	for _, s := range h.out.Sends {
		h.send(s.To, s.Message)
	}
	h.out.Sends = emptied(h.out.Sends)
}

func emptied[T any](s []T) []T {
	clear(s)
	return s[:0]
}

func (h *Host) send(to rep.Node, message rep.Message) {
	if to != h.Node {
		h.env.Send(to, message)
		return
	}
	switch m := message.(type) {
	case *rep.Request:
		m.Data.Retain()
	case *rep.Reply:
		m.Data.Retain()
	}
	h.local = append(h.local, message)
}

func (h *Host) run(c *openCopy, job rep.Job) {
	s := c.store
	var err *error
	switch j := job.(type) {
	case *rep.Lead:
		err, j.Err = &j.Err, s.Lead(j.Epoch)
	case *rep.Write:
		err = &j.Err
		j.Applied, j.Change, j.Err = s.Write(j.Requests, j.Size, j.Fetched...)
		h.tapped(j.Change, j.Err)
	case *rep.Edit:
		err = &j.Err
		j.Change, j.Err = j.Errand.Work.(Work)(s)
		h.tapped(j.Change, j.Err)
	case *rep.Rebase:
		err = &j.Err
		j.Change, j.Next, j.Err = s.Rebase(j.Source, j.Size, j.From)
	case *rep.Follow:
		err, j.Err = &j.Err, s.Follow(j.Epoch, j.History)
	case *rep.Apply:
		err, j.Err = &j.Err, c.apply(j.Change)
	case *rep.Plan:
		err = &j.Err
		j.Range, j.Err = s.Plan(j.From)
	case *rep.Fill:
		err, j.Err = &j.Err, s.Fill(j.Part)
	case *rep.Commit:
		err, j.Err = &j.Err, s.Commit(j.Summary)
	case *rep.BurnBridge:
		err, j.Err = &j.Err, s.BurnBridge()
	case *rep.Repair:
		err, j.Err = &j.Err, s.Repair(j.Bad, j.Data)
		h.Log.Warn("bad block", "block", j.Bad.Block, "repaired", j.Err == nil)
	default:
		h.start(c, job)
		return
	}
	if c.changedAt = h.out.Now; *err == nil {
		h.tally.succeeded(job)
	}
	h.finish(c, job, *err)
}

// finish hands a job back, unless its copy has gone or must go.
func (h *Host) finish(c *openCopy, job rep.Job, err error) {
	switch {
	case h.copy != c:
	case replica.Fatal(err):
		h.fail(err)
	default:
		c.Finished(job)
	}
}

// asEvent runs a continuation.
func (h *Host) asEvent(then func()) {
	h.out.Now = h.env.Now()
	then()
	h.perform()
}

// spawn runs work in the background. A panic there is an error of this volume alone.
func (h *Host) spawn(class Class, work func() error, then func(error)) {
	h.env.Go(class, func() (next func()) {
		var err error
		defer func() {
			if cause := recover(); cause != nil {
				err = Panic(cause)
			}
			next = func() { h.asEvent(func() { then(err) }) }
		}()
		err = work()
		return
	})
}

// Panic turns what recover returned into an error that says where it happened.
func Panic(cause any) error { return fmt.Errorf("bug: %v\n%s", cause, debug.Stack()) }

func (h *Host) start(c *openCopy, job rep.Job) {
	s := c.store
	switch j := job.(type) {
	case *rep.Query:
		h.query(c, j)
	case *rep.Lend:
		h.lend(c, j)
	case *rep.Obtain:
		j.Data = make([]byte, j.Count*blocklog.BlockSize)
		h.env.Fetch(j.Traits, j.Block, j.Data, func(err error) {
			j.Err = err
			h.asEvent(func() { h.finish(c, j, nil) })
		})
	case *rep.Sync:
		h.spawn(Prompt, s.Log().Sync, func(err error) { h.synced(c, j, err) })
	case *rep.Sweep:
		h.spawn(Reading, func() (err error) {
			j.Part, j.Bad, err = s.Sweep(j.Range)
			return err
		}, func(err error) {
			j.Err = err
			h.swept(c, j)
		})
	case *rep.Swap:
		h.env.Swap(j.Next, func(stored rep.Membership, err error) { h.asEvent(func() { h.swapped(c, j, stored, err) }) })
	}
}

// query answers a small read of cached blocks at once, which costs less than passing it on.
func (h *Host) query(c *openCopy, j *rep.Query) {
	s := c.store
	if r := &j.Request; r.Op == blockio.Read && r.Length <= inlineReadBytes {
		if j.Data, j.Newest = s.ReadCached(r.Offset, r.Length); j.Data != nil {
			j.Err = nil
			h.finish(c, j, nil)
			return
		}
	}
	h.spawn(Reading, func() (err error) {
		if r := &j.Request; r.Op == blockio.Read {
			j.Data, j.Newest, err = s.Read(r.Offset, r.Length, j.Fetched...)
		} else {
			j.Extents, j.Newest, err = s.Status(r.Offset, r.Length)
		}
		return err
	}, func(err error) {
		// With no other copy to take over, a damaged map page costs only its own blocks.
		if j.Err = err; errors.Is(err, blocklog.ErrCorrupt) && !errors.Is(err, blocklog.ErrFailed) && len(h.config.Membership.InSync) == 1 {
			err = nil
		}
		h.finish(c, j, err)
	})
}

// lend answers the primary that the copy follows, and whose history it has therefore taken.
func (h *Host) lend(c *openCopy, j *rep.Lend) {
	s := c.store
	if _, sure := s.Lineage().Mark(j.Stamp); !sure {
		h.finish(c, j, nil)
		return
	}
	var through rep.Seq
	if !s.CatchingUp() || c.diversion != nil {
		through = s.State().Head.Seq
	}
	h.spawn(Reading, func() (err error) {
		j.Data, err = s.Lend(j.Block, j.Stamp, through)
		return err
	}, func(err error) { h.finish(c, j, err) })
}

// synced takes the copy out of service on any error, since a later sync could
// succeed with the data gone.
func (h *Host) synced(c *openCopy, j *rep.Sync, err error) {
	if err != nil && h.copy == c {
		h.fail(err)
	}
	h.finish(c, j, nil)
}

func (h *Host) swept(c *openCopy, j *rep.Sweep) {
	finish := func() {
		if h.copy == c && j.Err == nil {
			j.Err = c.store.Trim(&j.Part, j.Streamed)
		}
		h.finish(c, j, j.Err)
	}
	if bytes := dataBytes(j.Part); j.Urgent || bytes == 0 {
		finish()
	} else {
		h.env.Throttle(bytes, func() { h.asEvent(finish) })
	}
}

func (h *Host) swapped(c *openCopy, j *rep.Swap, stored rep.Membership, err error) {
	if j.Err = err; err == nil {
		h.configure(h.config.Swapped(stored))
	}
	if err != nil && !c.swapFailing {
		h.Log.Warn("cannot change the membership, and will keep trying", "error", err)
	}
	c.swapFailing = err != nil
	h.finish(c, j, nil)
}
