package meter

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
)

// Requests counts what the clients of one volume ask. The zero value is ready for use.
type Requests struct {
	started atomic.Uint64
	ops     [blockio.Flush + 1]struct {
		durations     Histogram
		bytes, errors atomic.Uint64
	}
}

// Traffic is a reading of Requests.
type Traffic struct {
	InFlight uint64
	// Ops has reads, writes, zeros and flushes.
	Ops map[blockio.Op]OpTraffic
}

// OpTraffic describes the requests of one kind that have ended.
type OpTraffic struct {
	Durations Durations
	// Bytes counts those that succeeded.
	Bytes  uint64
	Errors uint64
}

// Read returns the present figures.
func (m *Requests) Read() Traffic {
	t := Traffic{Ops: map[blockio.Op]OpTraffic{}}
	var ended uint64
	for op := blockio.Read; op <= blockio.Flush; op++ {
		o := &m.ops[op]
		t.Ops[op] = OpTraffic{o.durations.Read(), o.bytes.Load(), o.errors.Load()}
		ended += t.Ops[op].Durations.Count
	}
	// Read last, so that it includes every request that has ended.
	t.InFlight = m.started.Load() - ended
	return t
}

// Measure returns a device whose requests m counts, from Submit to Done.
func (m *Requests) Measure(d blockio.Device) blockio.Device { return &device{Device: d, requests: m} }

type device struct {
	blockio.Device
	requests *Requests
	closed   atomic.Bool
}

// ticket stands in for a request's Done while it is in flight.
type ticket struct {
	device *device
	op     blockio.Op
	bytes  uint64
	began  time.Duration
	done   func(*blockio.Request, error)
	// end is finish, bound once.
	end func(*blockio.Request, error)
}

var (
	tickets sync.Pool
	// origin lets a request read only the monotonic clock, where time.Now reads two.
	origin = time.Now()
)

func (d *device) Submit(r *blockio.Request) {
	if r.Op <= blockio.Flush {
		t, _ := tickets.Get().(*ticket)
		if t == nil {
			t = new(ticket)
			t.end = t.finish
		}
		t.device, t.op, t.bytes, t.began = d, r.Op, uint64(r.Length), time.Since(origin)
		t.done, r.Done = r.Done, t.end
		d.requests.started.Add(1)
	}
	d.Device.Submit(r)
}

func (t *ticket) finish(r *blockio.Request, err error) {
	o := &t.device.requests.ops[t.op]
	o.durations.Observe(float64(time.Since(origin)-t.began) * 1e-9)
	if err == nil {
		o.bytes.Add(t.bytes)
	} else if !t.device.closed.Load() { // A client that has gone sees no error.
		o.errors.Add(1)
	}
	r.Done, t.done, t.device = t.done, nil, nil
	tickets.Put(t)
	r.Done(r, err)
}

func (d *device) Close() {
	d.closed.Store(true)
	d.Device.Close()
}

// ReadOnly implements blockio.Protected.
func (d *device) ReadOnly() bool {
	protected, ok := d.Device.(blockio.Protected)
	return ok && protected.ReadOnly()
}
