package dedup

import (
	"context"
	"io"
	"sync/atomic"

	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
	"github.com/godwit-storage/godwit/node-agent/internal/fingerprint"
)

const (
	// lookupOffers are looked up together, which gives the index a fair sample.
	lookupOffers = 8
	// fetchOffers may wait with the units that were found for them, so that asking
	// again for some does not cost each offer a round trip.
	fetchOffers = 16
)

// A plan passes through the receiver's stages: listen, lookUp, fetch, and the assembler.
type plan struct {
	stretch
	// places has one for each unit. One that is wanted is nowhere.
	places []Place
	wanted bitmap
	// found holds the library's units in order, of which those in stale are not what they should be.
	found *buffer.Buffer
	stale bitmap
}

// earlier is the Image of a Place in the volume that is being received.
const earlier = -1

type receiver struct {
	// ctx ends with the call, and linked also when the stream fails.
	ctx, linked context.Context
	unlink      context.CancelCauseFunc
	link        link
	hello       hello
	library     Library

	// met is closed once the sender has said hello.
	met           chan struct{}
	offers        chan stretch
	data, refills chan message
	// buffered is the length of what is in data, and owed the count of refills yet to come.
	buffered, owed atomic.Int64
}

func newReceiver(ctx context.Context, stream io.ReadWriter, h hello, library Library) *receiver {
	r := &receiver{
		ctx: ctx, link: link{stream: stream}, hello: h, library: library, met: make(chan struct{}),
		offers: make(chan stretch, windowOffers), data: make(chan message, windowOffers), refills: make(chan message, windowOffers),
	}
	r.linked, r.unlink = context.WithCancelCause(ctx)
	spawn(r.unlink, r.listen)
	return r
}

// Receive stores the image that Send offers, in order. If the stream fails, it
// stores what has arrived before it returns.
func Receive(ctx context.Context, stream io.ReadWriter, t Target) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	r := newReceiver(ctx, stream, helloFor(t.Size, t.From), t.Library)
	a, err := newAssembler(r, t)
	if err != nil {
		return err
	}
	defer a.close()
	planned, fetched := make(chan *plan, windowOffers), make(chan *plan, fetchOffers)
	go r.lookUp(&arrived{t}, planned)
	go r.fetch(planned, fetched)
	return r.finish(fetched, a.store)
}

// Estimate is the far end of a dry run: Send sends no data, and nothing is stored.
// It takes the library's word. progress may be nil.
func Estimate(ctx context.Context, stream io.ReadWriter, size int64, library Library, progress func(Counts)) (Counts, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	h := helloFor(size, 0)
	h.dry = true
	r := newReceiver(ctx, stream, h, library)
	planned := make(chan *plan, windowOffers)
	go r.lookUp(nil, planned)
	var counts Counts
	var unsent int64
	err := r.finish(planned, func(p *plan) error {
		if len(p.wanted) > 0 {
			m, err := take(r.linked, r.data)
			if err != nil {
				return err
			}
			unsent += m.(*withheld).length
		}
		for i, u := range p.units {
			if p.wanted.has(i) {
				counts.Sent += u.Length
			} else {
				counts.Deduplicated += u.Length
			}
		}
		counts.Logical, counts.Zero, counts.Wire = p.end, p.end-counts.Sent-counts.Deduplicated, r.link.carried.Load()+unsent
		if progress != nil {
			progress(counts)
		}
		return nil
	})
	return counts, err
}

// finish is the last stage. A stage closes its output when it ends.
func (r *receiver) finish(plans <-chan *plan, do func(*plan) error) error {
	for {
		p, _ := take(r.ctx, plans)
		if p == nil || r.ctx.Err() != nil {
			<-r.linked.Done()
			return context.Cause(r.linked)
		}
		if err := do(p); err != nil {
			return err
		}
		if r.say(&ack{}); p.end == r.hello.size {
			return nil
		}
	}
}

// say leaves a failure to be noticed by the stage that waits for the sender next.
func (r *receiver) say(m message) {
	if r.linked.Err() == nil {
		if err := r.link.send(m); err != nil {
			r.unlink(err)
		}
	}
}

func (r *receiver) listen() error {
	if _, err := r.link.meet(&r.hello); err != nil {
		return err
	}
	close(r.met)
	for at, offered := r.hello.from, false; ; {
		m, err := r.link.receive()
		if err != nil {
			return err
		}
		switch m := m.(type) {
		case *offer:
			var s stretch
			if offered {
				return unexpected(m)
			} else if s, err = m.stretch(at, r.hello.size); err == nil {
				at, offered, err = s.end, s.end == r.hello.size, queue(r.offers, s)
			}
		case *data:
			if r.hello.dry || r.buffered.Add(int64(len(m.packed))) > windowBytes {
				return unexpected(m)
			}
			err = queue[message](r.data, m)
		case *withheld:
			if !r.hello.dry {
				return unexpected(m)
			}
			err = queue[message](r.data, m)
		case *refill:
			if r.owed.Add(-1) < 0 {
				return unexpected(m)
			}
			err = queue[message](r.refills, m)
		default:
			return unexpected(m)
		}
		if err != nil {
			return err
		}
	}
}

// lookUp decides where each unit is to come from. It reads no data, so it runs far ahead of the rest.
func (r *receiver) lookUp(stored *arrived, out chan<- *plan) {
	defer close(out)
	if _, err := take(r.linked, r.met); err != nil || enter(r.linked, r.ctx, receiving, r.hello) != nil {
		return
	}
	r.say(&r.hello)
	seen := newSeen(r.library)
	defer seen.close()
	if stored != nil {
		seen.recall(r.linked, stored, r.hello.from)
	}
	for last := false; !last && r.linked.Err() == nil; {
		var plans []*plan
		var prints []fingerprint.Print
		for len(plans) < lookupOffers && !last {
			s, err := take(r.linked, r.offers)
			if err != nil {
				return
			}
			for _, u := range s.units {
				prints = append(prints, u.Print)
			}
			plans, last = append(plans, &plan{stretch: s}), s.end == r.hello.size
		}
		places := r.find(seen, prints)
		for _, p := range plans {
			p.places, places = places[:len(p.units)], places[len(p.units):]
			for i, u := range p.units {
				// A repeat comes from the volume even if the library has it, which may turn out not to.
				if first := seen.meet(u); first.Image != 0 {
					p.places[i] = first
				} else if p.places[i].Image == 0 {
					p.wanted.set(i)
				}
			}
			if r.say(&want{p.wanted}); put(r.ctx, out, p) != nil {
				return
			}
		}
		seen.spill()
	}
}

func (r *receiver) find(seen *seen, prints []fingerprint.Print) []Place {
	places := seen.find(r.linked, prints)
	var missing []fingerprint.Print
	for i, p := range prints {
		if places[i].Image == 0 {
			missing = append(missing, p)
		}
	}
	if r.library == nil || len(missing) == 0 {
		return places
	}
	found := r.library.Find(r.linked, missing)
	for i := range places {
		if places[i].Image == 0 {
			places[i], found = found[0], found[1:]
		}
	}
	return places
}

// fetch reads what the library claimed to have, and asks for what it does not.
func (r *receiver) fetch(in <-chan *plan, out chan<- *plan) {
	defer close(out)
	var number int64
	for p := range in {
		var places []Place
		for _, place := range p.places {
			if place.Image > 0 {
				places = append(places, place)
			}
		}
		if len(places) > 0 {
			p.found = buffer.Get(len(places) * unitSize)
			// What another tenant left in the buffer must not pass for a unit that could not be read.
			clear(p.found.B)
			r.library.Read(r.ctx, places, p.found.B)
			p.verify()
		}
		if len(p.stale) > 0 {
			r.owed.Add(1)
			r.say(&again{number, p.stale})
		}
		if number++; put(r.ctx, out, p) != nil {
			return
		}
	}
}

func (p *plan) verify() {
	found := p.found.B
	for i, u := range p.units {
		if p.places[i].Image > 0 {
			if fingerprint.Of(found[:unitSize]) != u.Print {
				p.stale.set(i)
			}
			found = found[unitSize:]
		}
	}
}
