package migration

import (
	"bytes"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy/farcopytest"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

func TestLateOrdersChangeNothing(t *testing.T) {
	source, far := newMigration(t)
	source.mustTell(agentapi.Fence, 0)
	held := submit(source.open(), 0, pattern(2))
	source.mustTell(agentapi.Thaw, 1)
	farcopytest.Must(t, <-held)
	if _, err := source.tell(agentapi.Fence, 0); call.Reason(err) != "Superseded" {
		t.Fatalf("a fence of a void attempt: %v", err)
	}
	source.mustTell(agentapi.Fence, 1)
	source.Restart()
	held = submit(source.open(), blockSize, pattern(3))
	if _, err := source.tell(agentapi.Disown, 0); err == nil || !source.mustTell(agentapi.Thaw, 1).Fenced {
		t.Fatal("the fence was lifted")
	}
	if len(held) > 0 || far.Do(farcopytest.Writing(0, pattern(4))) == nil {
		t.Fatal("a site took a write between the fence and the grant")
	}
	source.mustTell(agentapi.Grant, 1)
	farcopytest.Must(t, <-held)
	if _, err := source.tell(agentapi.Thaw, 2); err == nil {
		t.Fatal("the volume thawed after the grant")
	}
	if got := far.Contents(); !bytes.HasPrefix(got, append(pattern(2), pattern(3)...)) {
		t.Fatal("the far volume lacks a write that waited")
	}
}

func TestRelayedWriteIsAppliedOnce(t *testing.T) {
	source, far := newMigration(t)
	d := source.open()
	farcopytest.Must(t, <-submit(d, 0, pattern(2)))
	source.switchOver()
	far.muted.Store(true)
	unanswered := submit(d, 0, pattern(3))
	farcopytest.Await(t, "the write to arrive", func() bool { return bytes.HasPrefix(far.Contents(), pattern(3)) })
	far.Write(0, pattern(4))
	far.CutSessions()
	far.muted.Store(false)
	farcopytest.Must(t, <-unanswered)
	if !bytes.HasPrefix(source.Contents(), pattern(4)) {
		t.Fatal("a write that was sent again undid a later one")
	}
}

// A client that has only flushed writes from before the switch must find them accounted for.
func TestOriginsAreCarriedOver(t *testing.T) {
	source, far := newMigration(t)
	d := source.open()
	farcopytest.Must(t, <-submit(d, 0, pattern(2)))
	farcopytest.Must(t, blockio.Do(t.Context(), d, farcopytest.Flushing()))
	source.switchOver()
	far.Restart()
	farcopytest.Must(t, <-submit(d, blockSize, pattern(3)))
}

func TestMigratedVolumeMigratesOn(t *testing.T) {
	first, second := newMigration(t)
	d := first.open()
	farcopytest.Must(t, <-submit(d, 0, pattern(2)))
	first.switchOver()
	third := newFarSite(t)
	second.migrateTo(third)
	second.switchOver()
	farcopytest.Must(t, <-submit(d, blockSize, pattern(3)))
	if !bytes.HasPrefix(third.Contents(), append(pattern(2), pattern(3)...)) {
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
			farcopytest.Must(t, err)
			source.mustTell(agentapi.Fence, 0)
			farcopytest.Await(t, "the mismatch", func() bool {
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
	c.Write(1<<20, bytes.Repeat(pattern(5), 1024))
}

func TestDigestCoversAnEarlierPrimarysFills(t *testing.T) {
	source, far := newMigration(t)
	source.burst()
	// The digest waits for a second copy.
	far.Edit(func(a *engine.Assignment) { a.Config.Copies = 2 })
	source.mustTell(agentapi.Fence, 0)
	source.awaitStage(agentapi.Grant, agentapi.StageWhole)
	far.Write(2<<20, pattern(6))
	far.Restart()
	m := far.end().immigrant()
	p, err := m.passage()
	farcopytest.Must(t, err)
	r, err := farcopy.Cut(m.reign, m.Images, farcopy.SyncPatience, new(catchup.Plan), nil)
	farcopytest.Must(t, err)
	defer r.Close()
	proof, err := m.proof(t.Context(), r, 0, p.in.granted.Seq)
	if farcopytest.Must(t, err); !p.in.listed || !slices.Equal(proof.skipped, []blocklog.Extent{{Block: 512, Count: 1}}) {
		t.Fatalf("the digest leaves out %v, after %+v", proof.skipped, p.in)
	}
	far.Edit(func(a *engine.Assignment) { a.Config.Copies = 1 })
	source.awaitStage("", agentapi.StageVerified)
}

func TestLostSourceFailsOnlyItsOwnBlocks(t *testing.T) {
	source, far := newMigration(t)
	source.Edit(func(a *engine.Assignment) { a.Migration.BytesPerSecond = 64 << 10 })
	m := source.end().emigrantOf("m")
	farcopytest.Must(t, m.state.await(t.Context(), func() bool {
		return m.limits[agentapi.StreamCopy].Burst() > 0 && m.limits[agentapi.StreamSettle] != nil && m.limits[agentapi.StreamSettle].Burst() > 0 && m.pace != nil && m.pace.settled
	}))
	if !Landed(far.traits()) {
		t.Error("a far copy that has a whole round cannot be cloned")
	}
	source.burst()
	source.mustTell(agentapi.Fence, 0)
	source.awaitStage(agentapi.Grant, agentapi.StageBorrowing)
	source.Node("a").Stop()
	far.Edit(func(a *engine.Assignment) { a.SourceLost = true })
	farcopytest.Must(t, far.Do(&blockio.Request{Op: blockio.Read, Length: blockSize}))
	if far.Do(&blockio.Request{Op: blockio.Read, Offset: 5<<20 - blockSize, Length: blockSize}) == nil {
		t.Fatal("a block was read that only the source had")
	}
}

func (c *cluster) traits() (traits rep.Traits) {
	farcopytest.Must(c.T, c.end().reign.Inspect(func(h *host.Host) { traits = h.Store().State().Traits }))
	return traits
}

func (c *cluster) setGrants(grants func(next rep.Grant) []rep.Grant) (next rep.Grant) {
	c.Edit(func(a *engine.Assignment) {
		a.Config.Membership.Revision++
		next = rep.Grant(a.Config.Membership.Revision)
		a.Config.Membership.Grants = grants(next)
	})
	return next
}

func TestPodAtTheFarSiteDisplacesTheSourcesClients(t *testing.T) {
	source, far := newMigration(t)
	old := source.open()
	farcopytest.Must(t, <-submit(old, 0, pattern(2)))
	source.switchOver()
	grant := far.setGrants(func(next rep.Grant) []rep.Grant { return []rep.Grant{next} })
	pod, err := far.Node("a").OpenGrant(t.Context(), string(farcopytest.VolumeID), uint64(grant))
	farcopytest.Must(t, err)
	// A guest that is about to arrive reads, while the one that is leaving still writes.
	farcopytest.Must(t, blockio.Do(t.Context(), pod, &blockio.Request{Op: blockio.Read, Length: blockSize}))
	farcopytest.Must(t, <-submit(old, 0, pattern(3)))
	farcopytest.Must(t, <-submit(pod, 0, pattern(4)))
	if err := <-submit(old, 0, pattern(5)); !errors.Is(err, rep.ErrRevoked) {
		t.Fatalf("a write from the source after the pod's: %v", err)
	}
	old.Close()
	pod.Close()
	farcopytest.Await(t, "the attachment to be noted", func() bool { p, _ := far.end().passage(); return p.in.attached })
	far.setGrants(func(rep.Grant) []rep.Grant { return nil })
	far.Restart()
	source.Restart()
	if err := source.Do(farcopytest.Writing(0, pattern(6))); !errors.Is(err, rep.ErrRevoked) || !bytes.HasPrefix(far.Contents(), pattern(4)) {
		t.Fatalf("a write from the source after the pod has gone: %v", err)
	}
}

func TestFarVolumeMadeAnewIsNotGranted(t *testing.T) {
	source, _ := newMigration(t)
	source.switchOver()
	anew := newFarSite(t)
	source.Remote.Store(source.ConfigOf(anew.Cluster))
	farcopytest.Await(t, "the refusal", func() bool { return source.mustTell("", 0).Reason == agentapi.Diverged })
	if anew.Contents() != nil {
		t.Fatal("the new volume serves the data of the switch")
	}
}

func TestStaleSourceStaysFenced(t *testing.T) {
	source, far := newMigration(t)
	source.Edit(func(a *engine.Assignment) { a.Config.Left, a.Migration.Switched = true, true })
	held := submit(source.open(), 0, pattern(2))
	farcopytest.Await(t, "the refusal", func() bool { return source.mustTell("", 0).Reason == agentapi.Diverged })
	if len(held) > 0 || far.Do(farcopytest.Writing(0, pattern(3))) == nil {
		t.Fatal("a copy with no fence in its log took a write, or granted the far one")
	}
}
