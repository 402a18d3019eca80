package host

import (
	"fmt"
	"runtime/debug"

	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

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
