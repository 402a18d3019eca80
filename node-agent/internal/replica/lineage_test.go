package replica

import (
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/disk/memdisk"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

func TestLineageDoubtsJustTheStampsOfADivergence(t *testing.T) {
	fs := memdisk.New(0)
	s := leading(t, newHome(t, fs, "/pool", "boot"))
	for range 3 { // stamps 2 to 4
		write(t, s, 1, 0, []byte("a write that is merged into its block"))
	}
	want := func(when string, epochs map[rep.Seq]rep.Epoch) {
		t.Helper()
		for stamp, epoch := range epochs {
			if mark, sure := s.Lineage().Mark(0, stamp); mark.Epoch != epoch || sure != (epoch != 0) {
				t.Errorf("%s, stamp %d is of %+v, sure %t", when, stamp, mark, sure)
			}
		}
	}
	want("level", map[rep.Seq]rep.Epoch{2: 1, 3: 1, 4: 1})

	history := s.state.History.Extend(rep.Reign{Epoch: 2, Primary: 8, First: 3})
	must(t, s.Follow(2, history))
	must(t, s.Fill(rep.Part{Next: 1, Head: 5, Records: []blocklog.Record{{Kind: blocklog.Zero, Count: 1, Stamp: 5}}}))
	want("catching up", map[rep.Seq]rep.Epoch{2: 1, 3: 2, 4: 0, 5: 2})

	s, err := newHome(t, fs.Kill(), "/pool", "boot").Open("v", false)
	must(t, err)
	want("reopened", map[rep.Seq]rep.Epoch{2: 1, 3: 2, 4: 0, 5: 2})
	must(t, s.Follow(2, history))
	want("resumed", map[rep.Seq]rep.Epoch{2: 1, 3: 2, 4: 0, 5: 2})
	must(t, s.BurnBridge())
	want("with no way back", map[rep.Seq]rep.Epoch{2: 1, 3: 0, 4: 0, 5: 2})

	must(t, s.Fill(rep.Part{Next: blocklog.Blocks, Head: 5}))
	must(t, s.Commit(rep.Summary{Head: rep.Position{Epoch: 2, Seq: 5}, Size: 1 << 20}))
	want("level again", map[rep.Seq]rep.Epoch{2: 1, 3: 2, 4: 2, 5: 2})

	must(t, s.Hold())
	want("under a secondary VM", map[rep.Seq]rep.Epoch{5: 2, 6: 0})
	must(t, s.Advance(Step{Seq: 6}))
	want("after its commit", map[rep.Seq]rep.Epoch{6: 2, 7: 0})
	must(t, s.log.Append(&blocklog.Batch{Records: []blocklog.Record{{Kind: blocklog.Zero, Count: 1, Stamp: 7}}}))
	must(t, s.Follow(2, history))
	want("after its end", map[rep.Seq]rep.Epoch{6: 2, 7: 0, 8: 2})
}

func TestCleanFailoverAfterAMendedDivergenceDoubtsNothing(t *testing.T) {
	s := leading(t, newHome(t, memdisk.New(0), "/pool", "boot"))
	for range 20 { // stamps 2 to 21
		write(t, s, 1, 0, []byte("a write that is merged into its block"))
	}
	second := s.state.History.Extend(rep.Reign{Epoch: 2, Primary: 8, First: 3})
	must(t, s.Follow(2, second))
	must(t, s.Fill(rep.Part{Next: blocklog.Blocks, Head: 4, Records: []blocklog.Record{{Kind: blocklog.Zero, Count: 1, Stamp: 4}}}))
	must(t, s.Commit(rep.Summary{Head: rep.Position{Epoch: 2, Seq: 4}, Size: 1 << 20}))

	must(t, s.Follow(3, second.Extend(rep.Reign{Epoch: 3, Primary: 9, First: 5})))
	must(t, s.BurnBridge())
	if _, sure := s.Lineage().Mark(0, 6); !sure {
		t.Fatalf("a level copy with nothing past the common position doubts %+v", s.doubt)
	}
}

func TestADeposedPrimarysOwnPinsAreOfNoHistory(t *testing.T) {
	s := leading(t, newHome(t, memdisk.New(0), "/pool", "boot"))
	kept, err := s.Fleeting()
	must(t, err)
	dropped, err := s.Fleeting()
	must(t, err)
	if s.Drop(dropped.Pin); !s.Lineage().Covers(kept.Pin) || s.Lineage().Covers(dropped.Pin) {
		t.Error("a primary's lineage must cover just the pin that it uses")
	}
	must(t, s.Follow(2, s.state.History.Extend(rep.Reign{Epoch: 2, Primary: 8, First: 2})))
	if s.Lineage().Covers(kept.Pin) {
		t.Error("the pin is trusted after its reign")
	}
}
