package simulation

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// story runs a script under several timings. It starts from a whole volume led
// by n0, with a guest on the last node, which has no copy.
func story(t *testing.T, s settings, script func(w *world, g *guest, n []*machine)) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			w := newWorld(t, rand.New(rand.NewPCG(seed, 1)), s)
			w.await("the first primary", w.whole)
			w.requirePrimary(w.machines[0])
			g := w.machines[s.nodes-1].process.attach()
			g.write(0, zoneBytes)
			g.flush()
			script(w, g, w.machines)
		})
	}
}

func (w *world) requirePrimary(m *machine) {
	w.t.Helper()
	if w.primary() != m {
		w.fail("%s is primary, not %s", w.primary().node, m.node)
	}
}

func (w *world) requireHeld(c *call) {
	w.t.Helper()
	if w.run(40 * time.Second); c.done {
		w.fail("a request that had to wait ended with %v", c.err)
	}
}

// requirePause bounds a write's wait in simulated time, which the protocol's timers decide.
func (g *guest) requirePause(limit time.Duration) {
	w := g.p.w
	w.t.Helper()
	begun := w.now
	if g.write(0, block); w.now-begun > limit {
		w.fail("the guest waited %v, more than %v", w.now-begun, limit)
	}
}

func (w *world) awaitSet(size int) {
	w.t.Helper()
	w.await(fmt.Sprint("a set of ", size), func() bool { return len(w.api.config.Membership.InSync) == size })
}

func TestKilledPrimaryIsReplacedAfterItsLease(t *testing.T) {
	story(t, plain(4, 3), func(w *world, g *guest, n []*machine) {
		n[0].kill()
		g.requirePause(1100 * ms)
		g.readAll()
		n[0].start()
		w.requireEqualCopies()
	})
}

func TestSilentPrimaryIsReplacedAndFenced(t *testing.T) {
	story(t, plain(3, 2), func(w *world, g *guest, n []*machine) {
		local := n[0].process.attach()
		local.readAll()
		w.isolate(n[0], true)
		w.api.cutOff[0] = true
		g.requirePause(2800 * ms)
		read, write := local.submit(blockio.Read, 0, block, false), local.submit(blockio.Write, block, block, false)
		w.requireHeld(read)
		w.requireHeld(write)
		w.isolate(n[0], false)
		w.api.cutOff[0] = false
		w.wait(read, nil)
		w.wait(write, nil)
		g.readAll()
		w.requireEqualCopies()
	})
}

func TestSuccessorWaitsOutTheLease(t *testing.T) {
	story(t, plain(3, 2), func(w *world, g *guest, n []*machine) {
		local := n[0].process.attach()
		local.readAll()
		// n1 sees its link break at once. n0 does not, and reads on under its lease.
		w.isolate(n[0], true)
		w.api.cutOff[0] = true
		n[1].process.endTo("n0").close(false)
		for range 100 {
			g.submit(blockio.Write, 0, block, false)
			local.submit(blockio.Read, 0, block, false)
			w.run(20 * ms)
		}
		w.requirePrimary(n[1])
	})
}

func TestHandOverSurrendersTheLease(t *testing.T) {
	story(t, plain(3, 2), func(w *world, g *guest, n []*machine) {
		n[0].process.post(n[0].process.host.Stop)
		w.run(2 * ms)
		g.requirePause(200 * ms)
		w.requirePrimary(n[1])
		g.readAll()
	})
}

func TestHealthyVolumeServesWithoutTheAPIServer(t *testing.T) {
	story(t, plain(3, 2), func(w *world, g *guest, n []*machine) {
		w.api.outage(true)
		w.run(time.Minute)
		n[1].process.endTo("n0").close(true)
		g.requirePause(500 * ms)
		g.readAll()

		// Without the witness, a write cannot complete on one copy.
		n[1].kill()
		write := g.submit(blockio.Write, 0, block, false)
		w.requireHeld(write)
		w.api.outage(false)
		w.wait(write, nil)
	})
}

func TestWritesWaitBelowTheFloor(t *testing.T) {
	s := plain(3, 2)
	s.minCopies = 2
	story(t, s, func(w *world, g *guest, n []*machine) {
		n[1].kill()
		w.awaitSet(1)
		write := g.submit(blockio.Write, 0, block, false)
		w.requireHeld(write)
		g.readAll()
		n[1].start()
		w.wait(write, nil)
	})
}

func TestRebootedCopyLosesToAnIntactOne(t *testing.T) {
	story(t, plain(3, 2), func(w *world, g *guest, n []*machine) {
		g.write(0, zoneBytes)
		n[2].kill() // nothing is left to replay
		n[0].cutPower()
		n[1].kill()
		w.api.cutOff[1] = true
		n[0].start()
		w.run(5 * time.Second)
		n[1].start()
		if w.run(time.Minute); w.api.config.Membership.Epoch != 1 {
			w.fail("a rebooted copy was promoted over a reachable intact one")
		}
		w.api.cutOff[1] = false
		n[2].start()
		n[2].process.attach().readAll()
		w.requirePrimary(n[1])
	})
}

func TestLongestLogWinsAmongRebootedCopies(t *testing.T) {
	story(t, plain(3, 2), func(w *world, g *guest, n []*machine) {
		for range 20 {
			g.write(0, block)
		}
		if w.chance(50) {
			n[0], n[1] = n[1], n[0]
		}
		n[0].cutPower()
		n[1].kill()
		n[1].boots++ // it rebooted too, but everything had reached its disk
		short, long := n[0].contents().summary.Head, n[1].contents().summary.Head
		n[0].kill()
		n[1].kill()
		n[0].start()
		n[1].start()
		if g.readAll(); short != long {
			w.requirePrimary(n[1])
		}
	})
}

func TestGuestOutlivesThePowerLossOfEveryCopy(t *testing.T) {
	story(t, plain(3, 2), func(w *world, g *guest, n []*machine) {
		for i := range int64(20) {
			g.write(i*block+sector, block)
		}
		for _, m := range n[:2] {
			m.cutPower()
			m.start()
		}
		g.readAll()
		g.flush()
		w.requireEqualCopies()
	})
}

// loseAWrite cuts a machine's power after a write, until that loses it, and leaves the machine off.
func (g *guest) loseAWrite(m *machine) {
	for {
		g.flush()
		g.write(0, zoneBytes)
		m.cutPower()
		var written [block]byte
		for at := int64(0); at < block; at += sector {
			fillSector(written[at:][:sector], at, uint64(len(m.w.model.changes)))
		}
		kept := strings.HasSuffix(m.contents().blocks[0], fmt.Sprintf(":%08x", blocklog.Checksum(0, written[:])))
		if m.kill(); !kept {
			return
		}
		m.start()
	}
}

func TestReplayNeverOverwritesAnotherGuest(t *testing.T) {
	story(t, plain(3, 1), func(w *world, g *guest, n []*machine) {
		g.loseAWrite(n[0])
		w.isolate(n[2], true)
		n[0].start()
		other := n[1].process.attach()
		other.write(0, block)
		w.isolate(n[2], false)
		w.wait(g.submit(blockio.Read, 0, block, false), rep.ErrWritesLost)
		w.wait(g.submit(blockio.Flush, 0, 0, false), rep.ErrWritesLost)
		other.readAll()
		n[2].process.attach().readAll()
	})
}

func TestWritesOfAGuestThatLeftDoNotLandLater(t *testing.T) {
	story(t, plain(3, 2), func(w *world, g *guest, n []*machine) {
		w.isolate(n[2], true)
		w.run(3 * time.Second)
		write := g.submit(blockio.Write, 0, block, false)
		g.leave()
		w.wait(write, blockio.ErrShutdown)
		w.model.changes[len(w.model.changes)-1].seen = w.now // it must not take effect from here on
		w.run(ms)
		other := n[1].process.attach()
		other.write(0, block)
		w.isolate(n[2], false)
		n[2].process.attach().readAll()
		other.readAll()
	})
}

func TestStaleCopyIsPromotedOnlyOnOrder(t *testing.T) {
	story(t, plain(3, 2), func(w *world, g *guest, n []*machine) {
		n[1].kill()
		w.awaitSet(1)
		g.write(0, block)
		g.flush()
		n[0].wipe()
		n[0].start()
		n[1].start()
		read := g.submit(blockio.Read, 0, block, false)
		w.requireHeld(read)

		w.api.config.Promote = "n1"
		w.api.changed()
		w.wait(read, rep.ErrWritesLost)
		lost := w.model.changes[len(w.model.changes)-1]
		lost.flushed, lost.exposed = false, true
		n[2].process.attach().readAll()
		w.requireEqualCopies()
	})
}

func TestInterruptedCatchUpLeavesTheOldStateWhole(t *testing.T) {
	s := plain(3, 2)
	s.partBytes = block
	story(t, s, func(w *world, g *guest, n []*machine) {
		n[1].kill()
		w.awaitSet(1)
		g.write(0, zoneBytes)
		n[1].start()
		w.await("half of the catch-up", func() bool { return w.watchdog.catchUpData > zoneBytes/2 })
		n[0].wipe()
		n[2].kill()
		w.api.config.Promote = "n1"
		w.api.changed()
		// The model forgets the second write, so any trace of it is a stale read.
		for at := int64(0); at < zoneBytes; at += sector {
			w.model.sectors[at] = w.model.sectors[at][:1]
		}
		n[1].process.attach().readAll()
	})
}

func TestCatchUpResumesAndSendsEachChangedBlockOnce(t *testing.T) {
	s := plain(3, 2)
	s.partBytes = block
	story(t, s, func(w *world, g *guest, n []*machine) {
		n[1].kill()
		for range 5 {
			g.write(zones[1], zoneBytes)
		}
		w.wait(g.submit(blockio.Zero, 0, block, false), nil)
		n[1].start()
		w.await("half of the catch-up", func() bool { return w.watchdog.catchUpData > zoneBytes/2 })
		n[1].kill()
		n[0].kill()
		n[0].start()
		n[1].start()
		w.requireEqualCopies()
		// One part may have been on its way at the interruption.
		if sent := w.watchdog.catchUpData; sent < zoneBytes || sent > zoneBytes+block {
			w.fail("%d bytes were sent for %d changed", sent, zoneBytes)
		}
	})
}

func (m *machine) corrupt(offset int64) {
	var needle [sector]byte
	changes := m.w.model.sectors[offset]
	fillSector(needle[:], offset, changes[len(changes)-1].version)
	if m.disk.Corrupt(needle[:]) == 0 {
		m.w.fail("%s does not hold the sector at %d", m.node, offset)
	}
}

func TestBadBlockIsServedFromAnotherCopyAndRepaired(t *testing.T) {
	story(t, plain(4, 3), func(w *world, g *guest, n []*machine) {
		n[0].corrupt(0)
		n[0].corrupt(block)
		n[0].corrupt(5 * block)
		n[1].corrupt(block)
		g.write(5*block+sector, sector)
		g.readAll()
		n[1].kill()
		n[2].kill()
		w.awaitSet(1)
		g.readAll()
	})
}

func TestBlockThatIsBadEverywhereIsAnErrorAndStopsNoRebuild(t *testing.T) {
	story(t, plain(3, 2), func(w *world, g *guest, n []*machine) {
		n[0].corrupt(block)
		n[1].wipe()
		n[1].start()
		w.awaitSet(1)
		w.await("the rebuild", w.whole)
		n[0].kill()
		w.wait(g.submit(blockio.Read, block, block, false), rep.ErrUnreadable)
		w.wait(g.submit(blockio.Write, block, sector, false), rep.ErrUnreadable)
		g.write(block, block)
		g.readAll()
	})
}

func TestFailedSyncTakesTheCopyOutOfService(t *testing.T) {
	for victim := range 2 {
		story(t, plain(3, 2), func(w *world, g *guest, n []*machine) {
			n[victim].failSyncs(true)
			g.write(0, block)
			g.flush()
			n[victim].failSyncs(false)
			w.run(time.Minute)
			if _, in := w.api.config.Membership.On(n[victim].node); in || n[victim].process.report.Fault == "" {
				w.fail("the copy is still in service")
			}
			g.readAll()
			w.api.controller = true
			w.requireEqualCopies()
		})
	}
}

func TestFullDiskRefusesOnlyWrites(t *testing.T) {
	for victim := range 2 {
		story(t, plain(3, 2), func(w *world, g *guest, n []*machine) {
			n[victim].disk.SetCapacity(n[victim].disk.Used() + w.pool.Reserve/4)
			w.await("a refusal", func() bool {
				write := g.submit(blockio.Write, zones[1], block, false)
				w.await("an answer", func() bool { return write.done })
				return write.err != nil
			})
			w.wait(g.submit(blockio.Write, 0, block, false), blockio.ErrNoSpace)
			w.wait(g.submit(blockio.Zero, 0, 4*block, true), nil)
			g.readAll()
			w.awaitSet(2)
			n[victim].disk.SetCapacity(1 << 40)
			w.run(3 * time.Second)
			g.write(0, zoneBytes)
			w.requireEqualCopies()
		})
	}
}

func TestBackupThatCannotStoreAWriteLeavesAndReturns(t *testing.T) {
	story(t, plain(3, 2), func(w *world, g *guest, n []*machine) {
		n[1].disk.SetCapacity(0)
		g.write(0, zoneBytes)
		w.awaitSet(1)
		n[1].disk.SetCapacity(1 << 40)
		w.requireEqualCopies()
	})
}

func TestGuestThatOutlivesItsAgentIsToldOfLostWrites(t *testing.T) {
	story(t, plain(3, 1), func(w *world, g *guest, n []*machine) {
		restart := func() {
			n[2].kill()
			n[2].start()
			g.connect(n[2].process)
		}
		g.write(0, block)
		restart()
		g.readAll()
		g.loseAWrite(n[0])
		n[0].start()
		restart()
		// A client that only looks in does not use up the news.
		g.leave()
		probe := n[2].process.attach()
		w.run(3 * time.Second)
		probe.leave()
		g = n[2].process.attach()
		w.wait(g.submit(blockio.Read, 0, block, false), rep.ErrWritesLost)
	})
}

func TestEveryLaterPrimaryEnforcesARevocation(t *testing.T) {
	story(t, plain(3, 2), func(w *world, _ *guest, n []*machine) {
		old := (&guest{grant: w.api.grant()}).connect(n[2].process)
		old.write(0, block)
		// The old holder's node is cut off, and never hears from the API server.
		w.isolate(n[2], true)
		w.run(3 * time.Second)
		late := old.submit(blockio.Write, 0, block, false)
		n[0].kill()
		n[0].start()
		w.await("a new primary", func() bool { return w.api.config.Membership.Epoch > 1 })
		w.run(time.Second)
		w.api.cutOff[2] = true
		w.api.revoke(old.grant)
		successor := (&guest{grant: w.api.grant()}).connect(n[1].process)
		successor.write(0, block)
		w.isolate(n[2], false)
		w.wait(late, rep.ErrRevoked)
		w.wait(old.submit(blockio.Read, 0, block, false), rep.ErrRevoked)
		successor.readAll()
	})
}

func TestPrimaryMovesToThePreferredNode(t *testing.T) {
	story(t, plain(4, 3), func(w *world, g *guest, n []*machine) {
		for _, m := range []*machine{n[2], n[0], n[1]} {
			w.api.config.Prefer = m.node
			w.api.changed()
			for range 400 {
				g.requirePause(300 * ms)
			}
			w.requirePrimary(m)
		}
		if w.api.config.Membership.Revision != 4 {
			w.fail("a hand-over changed the set")
		}
	})
}

func TestHandOverDoesNotPauseForTheAPIServer(t *testing.T) {
	s := plain(3, 2)
	s.latency = 100 * us
	story(t, s, func(w *world, g *guest, n []*machine) {
		w.api.cutOff[1] = true
		w.api.config.Prefer = n[1].node
		w.api.changed()
		for _, primary := range []*machine{n[0], n[1]} {
			for range 800 {
				g.requirePause(50 * ms)
				w.run(10 * ms)
			}
			w.requirePrimary(primary)
			w.api.cutOff[1] = false
		}
		g.readAll()
	})
}

func TestLeavingPrimaryTriesEveryHeir(t *testing.T) {
	for _, cutOff := range []int{1, 2} {
		story(t, plain(4, 3), func(w *world, g *guest, n []*machine) {
			w.api.cutOff[cutOff] = true
			w.api.config.Copies = 2
			w.api.leave(n[0].node)
			w.api.changed()
			w.await("the other heir", func() bool { return w.api.config.Membership.Primary == n[3-cutOff].node })
			g.readAll()
		})
	}
}

func TestHeirWaitsOutTheLeaseOfAPrimaryThatDoesNotResign(t *testing.T) {
	story(t, plain(3, 2), func(w *world, g *guest, n []*machine) {
		local := n[0].process.attach()
		local.readAll()
		w.run(time.Duration(w.rng.IntN(200)) * ms) // anywhere between two heartbeats
		w.api.config.Prefer = n[1].node
		w.api.changed()
		w.await("the heir's swap", func() bool { return len(w.api.pending) > 0 })
		// n0 hears no more of anyone, and reads on under its lease.
		w.isolate(n[0], true)
		w.api.cutOff[0] = true
		for i := range 400 {
			if i == 43 { // n1 has given up on its claim, and now need not wait long to drop n0
				n[1].process.endTo("n0").close(false)
			}
			g.submit(blockio.Write, 0, block, false)
			local.submit(blockio.Read, 0, block, false)
			w.run(10 * ms)
		}
		w.requirePrimary(n[1])
	})
}

// The attachment often hears of a new primary before that has had the answer to its own swap.
func TestHandOverDoesNotWaitForARetry(t *testing.T) {
	s := plain(3, 2)
	s.latency = 100 * us
	story(t, s, func(w *world, g *guest, n []*machine) {
		for i := range 12 {
			heir := n[(i+1)%2]
			w.api.config.Prefer = heir.node
			w.api.changed()
			for range 150 {
				g.requirePause(50 * ms)
			}
			w.requirePrimary(heir)
		}
	})
}

func TestReadsGoOnWhenHeartbeatsAreSlowerThanTheLease(t *testing.T) {
	story(t, plain(3, 2), func(w *world, g *guest, _ []*machine) {
		w.lag = 450 * ms
		w.run(3 * time.Second)
		g.readAll()
	})
}

func TestSyncThatFailsInRecoveryMakesTheCopySuspect(t *testing.T) {
	story(t, plain(3, 2), func(w *world, g *guest, n []*machine) {
		g.write(0, zoneBytes)
		for _, m := range n {
			m.kill()
		}
		n[0].foldersSync = true
		n[0].failSyncs(true)
		n[0].start()
		w.run(time.Second)
		n[0].failSyncs(false)
		w.api.cutOff[1] = true
		n[1].start()
		w.run(20 * time.Second)
		w.api.cutOff[1] = false
		n[1].process.attach().readAll()
		w.requirePrimary(n[1])
	})
}

func TestNewPrimaryCannotSurrenderTheLeaseOfTheLast(t *testing.T) {
	story(t, plain(4, 3), func(w *world, _ *guest, n []*machine) {
		old := n[0].process.attach()
		old.readAll()
		w.blocked[0][2], w.blocked[2][0], w.api.cutOff[2] = true, true, true
		w.awaitSet(2)
		w.api.cutOff[2] = false
		w.run(3 * time.Second)

		link := n[0].process.endTo("n1")
		renewed := link.renewed
		w.await("a fresh lease", func() bool { return link.renewed != renewed })
		w.isolate(n[0], true)
		w.api.cutOff[0] = true
		n[1].process.endTo("n0").close(false)
		w.await("n2 to join n1", func() bool {
			m := w.api.config.Membership
			return m.Epoch == 2 && len(m.InSync) == 2
		})
		w.run(15 * ms)
		n[1].process.post(n[1].process.host.Stop)
		n[2].process.attach().write(0, block)
		w.requireHeld(old.submit(blockio.Read, 0, block, false))
	})
}

func TestRepairMovesOnFromABackupThatHangs(t *testing.T) {
	story(t, plain(4, 3), func(w *world, g *guest, n []*machine) {
		w.run(3 * time.Second)
		n[0].corrupt(0)
		n[1].process.stuckUntil = w.now + time.Hour
		g.readAll()
	})
}

func TestCopyWithAFullPoolStaysOutOfAWorkingSet(t *testing.T) {
	story(t, plain(3, 2), func(w *world, g *guest, n []*machine) {
		n[1].kill()
		g.write(0, block)
		n[1].disk.SetCapacity(n[1].disk.Used() + w.pool.Reserve/4)
		n[1].start()
		w.run(20 * time.Second)
		g.write(0, block)
		n[1].disk.SetCapacity(1 << 40)
		w.requireEqualCopies()
	})
}

func TestCatchUpFitsAPoolWithRoomForOneState(t *testing.T) {
	s := plain(3, 2)
	s.partBytes, s.pool.Capacity, s.pool.Reserve = block, 1<<20, 1<<20-2*zoneBytes-zoneBytes*2/3
	s.log.SegmentBytes, s.limits.Overdraft = 4*block, 4*block
	story(t, s, func(w *world, g *guest, n []*machine) {
		g.write(zones[1], zoneBytes)
		n[1].kill()
		for _, zone := range zones[:2] {
			w.wait(g.submit(blockio.Zero, zone, zoneBytes, true), nil)
			w.run(5 * time.Second)
			g.write(zone, zoneBytes)
		}
		n[1].start()
		w.await("the old state to be given up", func() bool { return n[1].process.report.Incomplete })
		w.requireEqualCopies()
	})
}

func TestEmptyCopyIsNeverPromoted(t *testing.T) {
	story(t, plain(3, 2), func(w *world, g *guest, n []*machine) {
		n[0].kill()
		n[1].wipe()
		n[1].start()
		w.api.config.Promote = "n1"
		w.api.changed()
		read := g.submit(blockio.Read, 0, zoneBytes, false)
		w.requireHeld(read)
		n[0].start()
		w.wait(read, nil)
	})
}

func TestPrimaryCutsOffARevokedGrantThatIsInUse(t *testing.T) {
	story(t, plain(3, 2), func(w *world, _ *guest, n []*machine) {
		old := (&guest{grant: w.api.grant()}).connect(n[2].process)
		old.write(0, block)
		w.api.cutOff[2] = true
		w.api.revoke(old.grant)
		(&guest{grant: w.api.grant()}).connect(n[1].process).write(0, block)
		w.wait(old.submit(blockio.Write, 0, block, false), rep.ErrRevoked)
	})
}
