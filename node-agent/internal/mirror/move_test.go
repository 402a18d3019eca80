package mirror

import (
	"bytes"
	"testing"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy/farcopytest"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// longRound takes two parts.
const longRound = farcopy.PartBytes + 1<<20

// stageDamaged levels a far copy and takes its source away. It then stages a long round,
// moves so many parts of it, and damages its last block on the far primary. It returns
// what the far copy held before.
func stageDamaged(t *testing.T, source, far *cluster, moves int) (before []byte) {
	source.Write(8<<20, farcopytest.Noise(1, 8192))
	join(source, far)
	requireEqual(t, source, far)
	source.Edit(func(a *engine.Assignment) { a.Mirror = agentapi.MirrorSettings{} })
	before, e := far.Contents(), far.end()
	e.receiving.Lock()
	defer e.turnOver()
	defer e.receiving.Unlock()

	data := farcopytest.Noise(2, longRound)
	source.Write(0, data)
	st, err := e.standing()
	farcopytest.Must(t, err)
	var history rep.History
	farcopytest.Must(t, source.Reign().Inspect(func(h *host.Host) { history = h.Store().State().History }))
	r, err := farcopy.Cut(source.Reign(), e.Images, 0, farcopy.Resume(catchup.Level(history, st.junction.Theirs.Seq), history), nil)
	farcopytest.Must(t, err)
	defer r.Close()
	for !r.Pass.Done() {
		p, err := r.Next(t.Context())
		farcopytest.Must(t, err)
		_, err = e.change(rep.Errand{Durable: true}, func(s *step) error { return s.take(st.session, p, new(r.Pass)) })
		farcopytest.Must(t, err)
	}
	for range moves {
		_, err := e.change(rep.Errand{Durable: true}, (*step).move)
		farcopytest.Must(t, err)
	}
	far.Node(far.Membership().Primary).Corrupt(t, data[longRound-blockSize:])
	return before
}

func TestABadBlockInTheStageIsRepairedFromAnotherCopy(t *testing.T) {
	t.Parallel()
	source, far := newCluster(t, false, "a"), newCluster(t, true, "a", "b")
	stageDamaged(t, source, far, 0)
	if !bytes.Equal(far.Contents(), source.Contents()) {
		t.Fatal("the round was not moved into place")
	}
}

func TestABadStageLeavesTheRoundBeforeToPromote(t *testing.T) {
	source, far := newPair(t)
	before := stageDamaged(t, source, far, 0)
	if !bytes.Equal(far.Contents(), before) {
		t.Fatal("the far copy is not at the round before")
	}
	far.order(agentapi.ForcePromote, 0)
}

func TestABadStageIsSentAgain(t *testing.T) {
	source, far := newPair(t)
	join(source, far)
	source.awaitLevel()
	data := farcopytest.Noise(1, longRound)
	far.allow(farcopy.PartBytes + 512<<10)
	source.Write(0, data)
	farcopytest.Await(t, "the link to stall", far.stalled)
	far.Node("a").Corrupt(t, data[:blockSize])
	far.allow(1 << 50)
	requireEqual(t, source, far)
}

func TestAMoveThatMeetsABadBlockShowsNoMixture(t *testing.T) {
	source, far := newPair(t)
	stageDamaged(t, source, far, 1)
	far.allow(64 << 10)
	source.mirrorTo(far)
	farcopytest.Await(t, "the round to come again", far.stalled)
	if far.Contents() != nil || far.end().obey(agentapi.MirrorOrder{Order: agentapi.ForcePromote}) == nil {
		t.Fatal("half of a round can be read or promoted")
	}

	// Dropping a round that was taken in place wipes blocks that the source has not changed.
	far.allow(farcopy.PartBytes + 64<<10)
	farcopytest.Await(t, "a part", far.stalled)
	_, err := far.end().change(rep.Errand{}, func(s *step) error { s.dropPass(); s.session++; return nil })
	farcopytest.Must(t, err)
	far.CutSessions()
	far.allow(1 << 50)
	requireEqual(t, source, far)
}
