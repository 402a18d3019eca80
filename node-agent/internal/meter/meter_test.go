package meter

import (
	"errors"
	"runtime/debug"
	"slices"
	"sync"
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
)

func TestADurationFallsInTheFirstBucketThatHoldsIt(t *testing.T) {
	var h Histogram
	for _, seconds := range []float64{0, 0.0001, 0.00011, 0.9, 3600} {
		h.Observe(seconds)
	}
	want := Durations{Within: [...]uint64{2, 3, 3, 3, 3, 3, 3, 3, 3, 3, 4, 4}, Count: 5, Seconds: 3600.90021}
	if got := h.Read(); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

// holding is a device that leaves its requests for the test to end.
type holding struct{ held []*blockio.Request }

func (*holding) Size() int64                 { return 1 << 30 }
func (*holding) ReadOnly() bool              { return true }
func (h *holding) Submit(r *blockio.Request) { h.held = append(h.held, r) }
func (h *holding) Close()                    { h.end(blockio.ErrShutdown) }

func (h *holding) end(err error) {
	for _, r := range h.held {
		r.Done(r, err)
	}
	h.held = nil
}

func TestRequestsAreCountedAsTheClientSeesThem(t *testing.T) {
	var m Requests
	var heard []error
	volume := &holding{}
	d := m.Measure(volume)
	submit := func(op blockio.Op, length int64) {
		d.Submit(&blockio.Request{Op: op, Length: length, Done: func(_ *blockio.Request, err error) { heard = append(heard, err) }})
	}
	submit(blockio.Write, 4096)
	submit(blockio.Write, 512)
	submit(blockio.Status, 1<<20)
	if got := m.Read(); got.InFlight != 2 || got.Ops[blockio.Write].Durations.Count != 0 {
		t.Errorf("with two writes held: %+v", got)
	}
	volume.end(nil)
	submit(blockio.Write, 4096)
	volume.end(blockio.ErrNoSpace)
	submit(blockio.Read, 4096)
	d.Close()

	got := m.Read()
	if w := got.Ops[blockio.Write]; got.InFlight != 0 || w.Durations.Count != 3 || w.Bytes != 4608 || w.Errors != 1 {
		t.Errorf("%d are in flight, and the writes are %+v", got.InFlight, w)
	}
	if r := got.Ops[blockio.Read]; r.Bytes != 0 || r.Errors != 0 {
		t.Errorf("the read of a client that left counts as %+v", r)
	}
	if !slices.EqualFunc(heard, []error{nil, nil, nil, blockio.ErrNoSpace, blockio.ErrShutdown}, errors.Is) {
		t.Errorf("the client heard %v", heard)
	}
	if !d.(blockio.Protected).ReadOnly() {
		t.Error("a read-only volume passes for writable")
	}
}

// instant is a device that does nothing.
type instant struct{ blockio.Device }

func (instant) Submit(r *blockio.Request) { r.Done(r, nil) }

func TestARequestThatIsUsedAgainCountsOnceEachTime(t *testing.T) {
	var m Requests
	var clients sync.WaitGroup
	for range 4 {
		clients.Go(func() {
			d, r := m.Measure(instant{}), &blockio.Request{Op: blockio.Read, Length: 512, Done: func(*blockio.Request, error) {}}
			for range 1000 {
				if d.Submit(r); m.Read().InFlight > 4000 {
					t.Error("more have ended than began")
					return
				}
			}
		})
	}
	clients.Wait()
	if got := m.Read().Ops[blockio.Read]; got.Durations.Count != 4000 || got.Bytes != 4000*512 {
		t.Errorf("got %+v", got)
	}
}

func TestMeasuringAllocatesNothing(t *testing.T) {
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("the race detector empties pools at random")
	}
	d, r := new(Requests).Measure(instant{}), &blockio.Request{Op: blockio.Write, Done: func(*blockio.Request, error) {}}
	if got := testing.AllocsPerRun(1000, func() { d.Submit(r) }); got > 0 {
		t.Errorf("%v allocations for each request", got)
	}
}

func BenchmarkMeasuredRequest(b *testing.B) {
	d, r := new(Requests).Measure(instant{}), &blockio.Request{Op: blockio.Write, Done: func(*blockio.Request, error) {}}
	for b.Loop() {
		d.Submit(r)
	}
}
