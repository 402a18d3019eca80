package throttle

import (
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
)

const mebibyte = 1 << 20

// guest numbers its requests in their offsets, and notes each as it gets through.
type guest struct {
	limiter *Limiter
	sent    int64
	// then, if set, is called after each that gets through.
	then func()

	mu     sync.Mutex
	passed []int64
}

func limited(rates Rates) *guest {
	g := &guest{limiter: new(Limiter)}
	g.limiter.Set(rates)
	return g
}

func (g *guest) Pass(r *blockio.Request) {
	g.mu.Lock()
	g.passed = append(g.passed, r.Offset)
	g.mu.Unlock()
	if g.then != nil {
		g.then()
	}
}

func (g *guest) send(count int, op blockio.Op, length int64) {
	for range count {
		r := &blockio.Request{Op: op, Offset: g.sent, Length: length}
		if g.sent++; !g.limiter.Hold(g, r) {
			g.Pass(r)
		}
	}
}

// after lets time pass on the test's own clock, and requires that so many requests have got through.
func (g *guest) after(t *testing.T, d time.Duration, want int) {
	t.Helper()
	time.Sleep(d)
	synctest.Wait()
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(g.passed) != want {
		t.Fatalf("%d requests got through, want %d", len(g.passed), want)
	}
}

func (g *guest) requireOrder(t *testing.T) {
	t.Helper()
	g.mu.Lock()
	defer g.mu.Unlock()
	if !slices.IsSorted(g.passed) {
		t.Fatalf("out of order: %v", g.passed)
	}
}

func TestTheTighterRateHolds(t *testing.T) {
	for name, c := range map[string]struct {
		rates     Rates
		op        blockio.Op
		length    int64
		perSecond int
	}{
		"requests":               {Rates{Requests: 100}, blockio.Read, 4096, 100},
		"bytes read":             {Rates{Bytes: 50 * mebibyte}, blockio.Read, mebibyte, 50},
		"bytes written":          {Rates{Bytes: 50 * mebibyte}, blockio.Write, mebibyte, 50},
		"small under both":       {Rates{100, 50 * mebibyte}, blockio.Write, 4096, 100},
		"large under both":       {Rates{100, 50 * mebibyte}, blockio.Write, mebibyte, 50},
		"discards have no bytes": {Rates{100, mebibyte}, blockio.Zero, 64 << 40, 100},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				g, first := limited(c.rates), 1+c.perSecond/10
				time.Sleep(time.Hour) // saves up no more than the burst
				g.send(1000, c.op, c.length)
				g.after(t, 0, first)
				g.after(t, time.Second, first+c.perSecond)
				g.after(t, 4*time.Second, first+5*c.perSecond)
				g.after(t, time.Minute, 1000)
				g.requireOrder(t)
			})
		})
	}
}

func TestARequestLargerThanTheBurstGetsItsTurn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := limited(Rates{Bytes: mebibyte})
		g.send(1, blockio.Write, mebibyte)
		g.send(1, blockio.Write, blockio.MaxTransfer)
		g.send(3, blockio.Write, 512)
		g.after(t, time.Second, 2)
		g.after(t, 31*time.Second, 2)
		g.after(t, time.Second, 5)
		g.requireOrder(t)
	})
}

func TestFlushesDoNotWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := limited(Rates{Requests: 10})
		g.send(10, blockio.Write, 512)
		g.send(20, blockio.Flush, 0)
		g.send(20, blockio.Status, 1<<30)
		g.after(t, 0, 2+40)
		g.after(t, 800*time.Millisecond, 50)
	})
}

func TestChangesAreFeltAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := limited(Rates{Bytes: mebibyte})
		g.send(1, blockio.Write, blockio.MaxTransfer)
		g.send(999, blockio.Write, mebibyte)
		g.limiter.Set(Rates{Bytes: mebibyte}) // as every new status does, which must forgive nothing
		g.after(t, time.Second, 1)
		g.limiter.Set(Rates{Bytes: 100 * mebibyte})
		g.after(t, 0, 12)
		g.after(t, time.Second, 112)
		g.limiter.Set(Rates{Bytes: 10 * mebibyte})
		g.after(t, time.Second, 124)
		g.limiter.Set(Rates{})
		g.send(1, blockio.Write, 512)
		g.after(t, 0, 1001)
		g.requireOrder(t)
		if g.limiter.engaged.Load() {
			t.Error("with no limit and no queue, requests still take the lock")
		}
	})
}

func TestClientsShareTheRateAndLeaveAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		leaver := limited(Rates{Requests: 10})
		stayer := &guest{limiter: leaver.limiter}
		leaver.send(10, blockio.Write, 512)
		stayer.send(3, blockio.Write, 512)
		leaver.after(t, 100*time.Millisecond, 3)
		stayer.after(t, 0, 0)
		if withdrawn := leaver.limiter.Withdraw(leaver); len(withdrawn) != 7 {
			t.Fatalf("got back %d requests, want 7", len(withdrawn))
		}
		stayer.after(t, 300*time.Millisecond, 3)
		leaver.after(t, time.Minute, 3)
		const want = (8*100 + 200 + 300 + 400) * time.Millisecond
		if held, waited := leaver.limiter.Totals(); held != 11 || waited != want {
			t.Errorf("%d requests waited %v, want 11 and %v", held, waited, want)
		}
	})
}

func TestARequestSentFromPassKeepsItsPlace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := limited(Rates{Requests: 10})
		g.send(10, blockio.Write, 512)
		g.then = func() {
			g.then = nil
			g.send(1, blockio.Write, 512)
		}
		g.limiter.Set(Rates{})
		g.after(t, 0, 11)
		g.requireOrder(t)
	})
}

func TestOrderSurvivesConcurrentChanges(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const each = 2000
		limiter := new(Limiter)
		guests := []*guest{{limiter: limiter}, {limiter: limiter}, {limiter: limiter}}
		var running sync.WaitGroup
		for _, g := range guests {
			running.Go(func() {
				for i := range int64(each / 20) {
					g.send(20, blockio.Write, 512)
					limiter.Set(Rates{Requests: i % 3 * 10})
				}
			})
		}
		running.Wait()
		limiter.Set(Rates{})
		for _, g := range guests {
			g.after(t, 0, each)
			g.requireOrder(t)
		}
	})
}
