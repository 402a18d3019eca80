package host

import (
	"errors"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// inlineReadBytes is the largest read that may hold up the volume's other events.
const inlineReadBytes = 64 << 10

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
	lineage := c.store.Lineage()
	h.spawn(Reading, func() (err error) {
		if _, sure := lineage.Mark(j.Block, j.Stamp); sure {
			j.Data, err = c.store.Lend(j.Block, j.Stamp, lineage.Through)
		}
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
