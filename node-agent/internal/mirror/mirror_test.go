package mirror

import (
	"bytes"
	"hash/crc32"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy/farcopytest"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

func TestInterruptedRoundsResumeAndShowNoMixture(t *testing.T) {
	source, far := newPair(t)
	rng, model := rand.New(rand.NewPCG(0, 0)), make([]byte, farcopytest.VolumeBytes)
	states := map[uint32]bool{}
	change := func(offset, n int, discard bool) {
		r := &blockio.Request{Op: blockio.Zero, Offset: int64(offset), Length: int64(n)}
		if clear(model[offset:][:n]); !discard {
			copy(model[offset:], farcopytest.Noise(rng.Uint64(), n))
			r = farcopytest.Writing(r.Offset, model[offset:][:n])
		}
		farcopytest.Must(t, source.Do(r, farcopytest.Flushing()))
		states[crc32.ChecksumIEEE(model)] = true
	}
	// The first round is taken in place, and the second through the stage.
	for round := range 2 {
		far.allow(0)
		change(0, farcopytest.VolumeBytes, false)
		join(source, far)
		began, budget := far.received.Load(), int64(farcopytest.VolumeBytes+1<<20)
		for _, interrupt := range []func(){far.CutSessions, far.Restart, source.Restart} {
			allowed := farcopy.PartBytes + 4096 + rng.Int64N(farcopy.PartBytes)
			far.allow(allowed)
			farcopytest.Await(t, "the link to stall", far.stalled)
			// Both ends of the volume change, so that a mixture of rounds is no state.
			change(rng.IntN(64)*512, 512*(1+rng.IntN(16)), rng.IntN(3) == 0)
			change(farcopytest.VolumeBytes-512, 512, false)
			interrupt()
			far.CutSessions()
			// Only the part that was on its way may come again.
			budget += allowed - farcopy.PartBytes
			if got := far.Contents(); (got != nil || round > 0) && !states[crc32.ChecksumIEEE(got)] {
				t.Fatalf("round %d: the far copy is no state of the source", round)
			}
		}
		far.allow(1 << 50)
		requireEqual(t, source, far)
		if sent := far.received.Load() - began; sent > budget {
			t.Fatalf("round %d took %d bytes, and %d would do", round, sent, budget)
		}
	}
}

func TestForcedPromotionMidRoundAndFailback(t *testing.T) {
	source, far := newPair(t)
	source.Write(0, farcopytest.Noise(1, 8<<20))
	join(source, far)
	requireEqual(t, source, far)
	whole := source.Contents()
	far.allow(farcopy.PartBytes + 1<<20)
	source.Write(0, farcopytest.Noise(2, 4<<20))
	farcopytest.Await(t, "the link to stall", far.stalled)
	far.order(agentapi.ForcePromote, 0)
	far.allow(1 << 50)
	if !bytes.Equal(far.Contents(), whole) {
		t.Fatal("the promoted copy is not the last whole round")
	}
	far.Write(12<<20, farcopytest.Noise(3, 512))
	source.awaitDiverged()
	far.awaitDiverged()
	source.yield()
	requireEqual(t, far, source)
	if sent := source.received.Load(); sent > 5<<20 {
		t.Fatalf("failback took %d bytes", sent)
	}
}

func (c *cluster) promote() {
	c.T.Helper()
	c.awaitState("the lead", func(s agentapi.MirrorState) bool {
		if !s.Writable {
			c.order(agentapi.Promote, 0)
		}
		return s.Writable
	})
}

func TestASwitchBackIsNotUndoneByTheFirstWish(t *testing.T) {
	source, far := newPair(t)
	source.Write(0, farcopytest.Noise(1, 8192))
	join(source, far)
	far.promote()
	far.Write(4096, farcopytest.Noise(2, 8192))
	// As if the switch back came at once.
	e := far.end()
	e.mu.Lock()
	e.wantsLead = time.Now().Add(time.Hour)
	e.mu.Unlock()
	source.promote()
	for i := range uint64(3) {
		source.Write(0, farcopytest.Noise(3+i, 512))
		requireEqual(t, source, far)
	}
}

func TestASourceOvertakenInItsSwitchReportsTheDivergence(t *testing.T) {
	source, far := newPair(t)
	join(source, far)
	source.awaitLevel()
	source.Edit(func(a *engine.Assignment) { a.Mirror = agentapi.MirrorSettings{} })
	far.allow(0)
	source.Write(0, farcopytest.Noise(1, 512))
	_, err := source.end().change(rep.Errand{}, func(s *step) error {
		s.role, s.keep = parting, s.mark.Seq
		return nil
	})
	farcopytest.Must(t, err)
	far.order(agentapi.ForcePromote, 0)
	far.allow(1 << 50)
	source.mirrorTo(far)
	far.awaitDiverged()
	// Its own calls must not make it forget.
	calls := far.sessions.Load()
	farcopytest.Await(t, "two more calls", func() bool { return far.sessions.Load() >= calls+2 })
	source.awaitDiverged()
	source.yield()
	requireEqual(t, far, source)
}

func TestEarlierDataOfAFollowerIsKeptAndThenReplaced(t *testing.T) {
	t.Parallel()
	source, far := newCluster(t, false, "a"), newCluster(t, false, "a")
	source.Write(0, farcopytest.Noise(1, 512))
	far.Write(1<<20, farcopytest.Noise(2, 512))
	earlier := far.Contents()
	far.Edit(func(a *engine.Assignment) { a.Config.Follows = true })
	join(source, far)
	far.awaitDiverged()
	far.order(agentapi.Yield, 0)
	if !bytes.Equal(far.Contents(), earlier) {
		t.Error("what was yielded cannot be read for its checkpoint")
	}
	far.yield()
	requireEqual(t, source, far)
}

func TestAFollowerThatLeavesTheMirrorHangsUp(t *testing.T) {
	source, far := newPair(t)
	join(source, far)
	source.awaitLevel()
	calls := far.sessions.Load()
	far.Edit(func(a *engine.Assignment) { a.Mirror = agentapi.MirrorSettings{} })
	farcopytest.Await(t, "the source to ask the gateway again", func() bool { return far.sessions.Load() > calls })
}

// cutOff leaves the primary unable to tell whether it has a successor.
func (c *cluster) cutOff() {
	m, e := c.Membership(), c.end()
	c.APIDown.Store(true)
	for _, member := range m.InSync {
		if member.Node != m.Primary {
			c.Node(member.Node).Stop()
		}
	}
	farcopytest.Await(c.T, "the lease to run out", func() (over bool) {
		farcopytest.Must(c.T, e.reign.Inspect(func(h *host.Host) { over = h.Lease() == 0 }))
		return over
	})
}

func TestAPrimaryThatMayBeDeposedStartsNoSession(t *testing.T) {
	t.Parallel()
	source, far := newCluster(t, false, "a", "b"), newCluster(t, true, "a")
	source.Write(0, farcopytest.Noise(1, 512))
	source.cutOff()
	join(source, far)
	farcopytest.Await(t, "its call", func() bool { return far.sessions.Load() > 0 })
	time.Sleep(time.Second)
	if n := far.received.Load(); n > 0 {
		t.Fatalf("it sent %d bytes", n)
	}
	source.APIDown.Store(false)
	requireEqual(t, source, far)
}

func TestASlowPartIsNoSilence(t *testing.T) {
	source, far := newPair(t)
	join(source, far)
	source.awaitLevel()
	far.awaitState("a pulse", func(s agentapi.MirrorState) bool { return s.Known })
	far.allow(64 << 10)
	source.Write(0, farcopytest.Noise(1, 1<<20))
	farcopytest.Await(t, "the link to stall", far.stalled)
	e := far.end()
	e.mu.Lock()
	e.heardAt, e.fedAt = time.Now().Add(-time.Hour), time.Now().Add(-time.Hour)
	e.mu.Unlock()
	far.awaitState("the source to be heard, and the lag to count on", func(s agentapi.MirrorState) bool {
		far.allow(16)
		return s.Reason == "" && s.Lag >= time.Hour
	})
}

func TestALostFarCopyShowsInTheLag(t *testing.T) {
	source, far := newPair(t)
	source.Write(0, farcopytest.Noise(1, 1<<20))
	join(source, far)
	source.awaitLevel()
	source.awaitState("no lag", func(s agentapi.MirrorState) bool { return s.Lag == 0 && !s.AtLeast })
	replaced := newCluster(t, true, "a")
	replaced.allow(64 << 10)
	source.mirrorTo(replaced)
	source.awaitState("the lag", func(s agentapi.MirrorState) bool {
		return !s.Consistent && s.Lag > 0 && s.AtLeast && s.LagBytes == 1<<20
	})
	replaced.allow(1 << 50)
	requireEqual(t, source, replaced)
}

func TestDiscardsPastTheEndTakeNoRoom(t *testing.T) {
	t.Parallel()
	e := newCluster(t, true, "a").end()
	const last = farcopytest.VolumeBytes / blockSize
	p := &farcopy.Part{Size: farcopytest.VolumeBytes, Records: []blocklog.Record{{Kind: blocklog.Zero, Block: last, Count: 9}, {Kind: blocklog.Zero, Block: 1 << 30, Count: 1}}}
	_, err := e.change(rep.Errand{}, func(s *step) error { return s.take(0, p, catchup.Level(rep.History{{}}, 1)) })
	farcopytest.Must(t, err)
	if got, err := ownChanges(e.reign.Log.Head(), 0, 0); err != nil || len(got) != 1 || got[0].Block != last || got[0].Count != 1 {
		t.Fatalf("got %v, %v", got, err)
	}
}
