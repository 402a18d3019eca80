package mirror

import (
	"bytes"
	"context"
	"errors"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

func (c *cluster) immigrate(_ context.Context, offer agentapi.MigrationOffer) (func(net.Conn), error) {
	e := c.leader()
	if e == nil {
		return nil, rep.ErrNotServing
	}
	return func(conn net.Conn) {
		c.mu.Lock()
		c.conns = append(c.conns, conn)
		c.mu.Unlock()
		e.immigrant().serve(mutable{conn, c}, agentapi.MigrationStream{Stream: offer.Stream})
	}, nil
}

type mutable struct {
	net.Conn
	*cluster
}

func (m mutable) Write(p []byte) (int, error) {
	if m.muted.Load() {
		return len(p), nil
	}
	return m.Conn.Write(p)
}

func pattern(b byte) []byte { return bytes.Repeat([]byte{b}, blockSize) }

func newFarSite(t *testing.T) *cluster { return newClusterOf(t, rep.Config{Arrives: true}, "a") }

// newMigration returns a source with some data, once it is ready to switch to the far site.
func newMigration(t *testing.T) (source, far *cluster) {
	t.Parallel()
	source, far = newCluster(t, false, "a"), newFarSite(t)
	source.write(0, bytes.Repeat(pattern(1), 64))
	source.migrateTo(far)
	return source, far
}

func (c *cluster) migrateTo(far *cluster) {
	c.remote.Store(c.configOf(far))
	c.edit(func(a *engine.Assignment) {
		a.Migration = agentapi.MigrationSettings{ID: "m", Site: "far", Namespace: "ns", MaxPause: time.Second, PostCopy: true}
	})
	c.awaitStage("", agentapi.StageSettled)
}

func (c *cluster) tell(order string, attempt uint64) (agentapi.MigrationState, error) {
	return c.end().answer(c.t.Context(), agentapi.MigrationOrder{Migration: "m", Order: order, Attempt: attempt})
}

func (c *cluster) mustTell(order string, attempt uint64) agentapi.MigrationState {
	c.t.Helper()
	state, err := c.tell(order, attempt)
	must(c.t, err)
	return state
}

func (c *cluster) awaitStage(order string, stage agentapi.MigrationStage) {
	c.t.Helper()
	await(c.t, "the migration", func() bool {
		state, err := c.tell(order, 0)
		return err == nil && state.Stage >= stage
	})
}

func (c *cluster) switchOver() {
	c.t.Helper()
	c.mustTell(agentapi.Fence, 0)
	c.awaitStage(agentapi.Grant, agentapi.StageVerified)
	c.edit(func(a *engine.Assignment) { a.Config.Left, a.Migration.Switched = true, true })
}

// submit starts a write through a device that stays open.
func submit(d blockio.Device, offset int64, data []byte) <-chan error {
	done, r := make(chan error, 1), writing(offset, data)
	r.Done = func(_ *blockio.Request, err error) { done <- err }
	d.Submit(r)
	return done
}

func (c *cluster) open() blockio.Device {
	c.end()
	d, err := c.node(c.membership().Primary).Open(c.t.Context(), "ns/v")
	must(c.t, err)
	c.t.Cleanup(d.Close)
	return d
}

func TestLateOrdersChangeNothing(t *testing.T) {
	source, far := newMigration(t)
	source.mustTell(agentapi.Fence, 0)
	held := submit(source.open(), 0, pattern(2))
	source.mustTell(agentapi.Thaw, 1)
	must(t, <-held)
	if _, err := source.tell(agentapi.Fence, 0); call.Reason(err) != "Superseded" {
		t.Fatalf("a fence of a void attempt: %v", err)
	}
	source.mustTell(agentapi.Fence, 1)
	source.restart()
	held = submit(source.open(), blockSize, pattern(3))
	if _, err := source.tell(agentapi.Disown, 0); err == nil || !source.mustTell(agentapi.Thaw, 1).Fenced {
		t.Fatal("the fence was lifted")
	}
	if len(held) > 0 || far.do(writing(0, pattern(4))) == nil {
		t.Fatal("a site took a write between the fence and the grant")
	}
	source.mustTell(agentapi.Grant, 1)
	must(t, <-held)
	if _, err := source.tell(agentapi.Thaw, 2); err == nil {
		t.Fatal("the volume thawed after the grant")
	}
	if got := far.contents(); !bytes.HasPrefix(got, append(pattern(2), pattern(3)...)) {
		t.Fatal("the far volume lacks a write that waited")
	}
}

func TestRelayedWriteIsAppliedOnce(t *testing.T) {
	source, far := newMigration(t)
	d := source.open()
	must(t, <-submit(d, 0, pattern(2)))
	source.switchOver()
	far.muted.Store(true)
	unanswered := submit(d, 0, pattern(3))
	await(t, "the write to arrive", func() bool { return bytes.HasPrefix(far.contents(), pattern(3)) })
	far.write(0, pattern(4))
	far.cutSessions()
	far.muted.Store(false)
	must(t, <-unanswered)
	if !bytes.HasPrefix(source.contents(), pattern(4)) {
		t.Fatal("a write that was sent again undid a later one")
	}
}

// A client that has only flushed writes from before the switch must find them accounted for.
func TestOriginsAreCarriedOver(t *testing.T) {
	source, far := newMigration(t)
	d := source.open()
	must(t, <-submit(d, 0, pattern(2)))
	must(t, blockio.Do(t.Context(), d, flushing()))
	source.switchOver()
	far.restart()
	must(t, <-submit(d, blockSize, pattern(3)))
}

func TestMigratedVolumeMigratesOn(t *testing.T) {
	first, second := newMigration(t)
	d := first.open()
	must(t, <-submit(d, 0, pattern(2)))
	first.switchOver()
	third := newFarSite(t)
	second.migrateTo(third)
	second.switchOver()
	must(t, <-submit(d, blockSize, pattern(3)))
	if !bytes.HasPrefix(third.contents(), append(pattern(2), pattern(3)...)) {
		t.Fatal("the third site lacks a write of the first")
	}
}

func TestDigestFindsADifference(t *testing.T) {
	for name, record := range map[string]blocklog.Record{
		"a changed block": replica.AppendThin(nil, 7, pattern(9))[0],
		"a lost block":    {Kind: blocklog.Zero, Block: 7, Count: 1},
		"a stray block":   replica.AppendThin(nil, 4096, pattern(1))[0],
	} {
		t.Run(name, func(t *testing.T) {
			source, far := newMigration(t)
			_, err := far.end().reign.Run(t.Context(), rep.Errand{}, func(s *replica.Store) (rep.Change, error) { return s.Edit([]blocklog.Record{record}, 0, nil) })
			must(t, err)
			source.mustTell(agentapi.Fence, 0)
			await(t, "the mismatch", func() bool {
				state := source.mustTell(agentapi.Grant, 0)
				if state.Stage == agentapi.StageVerified {
					t.Fatal("the far copy passed")
				}
				return state.Reason == digestMismatch
			})
		})
	}
}

// burst writes more than any round has fitted in the pause, just before the switch, which leaves it to post-copy.
func (c *cluster) burst() {
	m := c.end().emigrantOf("m")
	m.state.update(func() { m.preparedAt = time.Now().Add(time.Hour) })
	c.write(1<<20, bytes.Repeat(pattern(5), 1024))
}

func TestDigestCoversAnEarlierPrimarysFills(t *testing.T) {
	source, far := newMigration(t)
	source.burst()
	// The digest waits for a second copy.
	far.edit(func(a *engine.Assignment) { a.Config.Copies = 2 })
	source.mustTell(agentapi.Fence, 0)
	source.awaitStage(agentapi.Grant, agentapi.StageWhole)
	far.write(2<<20, pattern(6))
	far.restart()
	m := far.end().immigrant()
	p, err := m.passage()
	must(t, err)
	r, err := m.cut(new(catchup.Plan), nil)
	must(t, err)
	defer r.close()
	proof, err := m.proof(t.Context(), r, 0, p.in.granted.Seq)
	if must(t, err); !p.in.listed || !slices.Equal(proof.skipped, []blocklog.Extent{{Block: 512, Count: 1}}) {
		t.Fatalf("the digest leaves out %v, after %+v", proof.skipped, p.in)
	}
	far.edit(func(a *engine.Assignment) { a.Config.Copies = 1 })
	source.awaitStage("", agentapi.StageVerified)
}

func TestLostSourceFailsOnlyItsOwnBlocks(t *testing.T) {
	source, far := newMigration(t)
	source.edit(func(a *engine.Assignment) { a.Migration.BytesPerSecond = 64 << 10 })
	m := source.end().emigrantOf("m")
	must(t, m.state.await(t.Context(), func() bool {
		return m.limits[agentapi.StreamCopy].Burst() > 0 && m.limits[agentapi.StreamSettle] != nil && m.limits[agentapi.StreamSettle].Burst() > 0 && m.pace != nil && m.pace.settled
	}))
	if !Landed(far.traits()) {
		t.Error("a far copy that has a whole round cannot be cloned")
	}
	source.burst()
	source.mustTell(agentapi.Fence, 0)
	source.awaitStage(agentapi.Grant, agentapi.StageBorrowing)
	source.node("a").stop()
	far.edit(func(a *engine.Assignment) { a.SourceLost = true })
	must(t, far.do(&blockio.Request{Op: blockio.Read, Length: blockSize}))
	if far.do(&blockio.Request{Op: blockio.Read, Offset: 5<<20 - blockSize, Length: blockSize}) == nil {
		t.Fatal("a block was read that only the source had")
	}
}

func (c *cluster) traits() (traits rep.Traits) {
	must(c.t, c.end().reign.Inspect(func(h *host.Host) { traits = h.Store().State().Traits }))
	return traits
}

func (c *cluster) setGrants(grants func(next rep.Grant) []rep.Grant) (next rep.Grant) {
	c.edit(func(a *engine.Assignment) {
		a.Config.Membership.Revision++
		next = rep.Grant(a.Config.Membership.Revision)
		a.Config.Membership.Grants = grants(next)
	})
	return next
}

func TestPodAtTheFarSiteDisplacesTheSourcesClients(t *testing.T) {
	source, far := newMigration(t)
	old := source.open()
	must(t, <-submit(old, 0, pattern(2)))
	source.switchOver()
	grant := far.setGrants(func(next rep.Grant) []rep.Grant { return []rep.Grant{next} })
	pod, err := far.node("a").OpenGrant(t.Context(), string(volumeID), uint64(grant))
	must(t, err)
	// A guest that is about to arrive reads, while the one that is leaving still writes.
	must(t, blockio.Do(t.Context(), pod, &blockio.Request{Op: blockio.Read, Length: blockSize}))
	must(t, <-submit(old, 0, pattern(3)))
	must(t, <-submit(pod, 0, pattern(4)))
	if err := <-submit(old, 0, pattern(5)); !errors.Is(err, rep.ErrRevoked) {
		t.Fatalf("a write from the source after the pod's: %v", err)
	}
	old.Close()
	pod.Close()
	await(t, "the attachment to be noted", func() bool { p, _ := far.end().passage(); return p.in.attached })
	far.setGrants(func(rep.Grant) []rep.Grant { return nil })
	far.restart()
	source.restart()
	if err := source.do(writing(0, pattern(6))); !errors.Is(err, rep.ErrRevoked) || !bytes.HasPrefix(far.contents(), pattern(4)) {
		t.Fatalf("a write from the source after the pod has gone: %v", err)
	}
}

func TestFarVolumeMadeAnewIsNotGranted(t *testing.T) {
	source, _ := newMigration(t)
	source.switchOver()
	anew := newFarSite(t)
	source.remote.Store(source.configOf(anew))
	await(t, "the refusal", func() bool { return source.mustTell("", 0).Reason == agentapi.Diverged })
	if anew.contents() != nil {
		t.Fatal("the new volume serves the data of the switch")
	}
}

func TestStaleSourceStaysFenced(t *testing.T) {
	source, far := newMigration(t)
	source.edit(func(a *engine.Assignment) { a.Config.Left, a.Migration.Switched = true, true })
	held := submit(source.open(), 0, pattern(2))
	await(t, "the refusal", func() bool { return source.mustTell("", 0).Reason == agentapi.Diverged })
	if len(held) > 0 || far.do(writing(0, pattern(3))) == nil {
		t.Fatal("a copy with no fence in its log took a write, or granted the far one")
	}
}
