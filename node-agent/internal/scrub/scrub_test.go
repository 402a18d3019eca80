package scrub

import (
	"context"
	"encoding/binary"
	"os"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	ft "github.com/godwit-storage/godwit/node-agent/internal/farcopy/farcopytest"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

func TestPrimaryAndBackupMendEachOther(t *testing.T) {
	f := newFixture(t, "a", "b")
	f.rot("a", "*.log", f.block(3))
	f.rot("b", "*.log", f.block(4))
	f.rot("b", "*.log", f.block(300))
	a, b := f.run("a"), f.run("b")
	ft.Await(t, "a pass over each", func() bool { return !f.report("a").Finished.IsZero() && !f.report("b").Finished.IsZero() })
	ft.Await(t, "the mends", func() bool { return a.Stats().MendedBlocks+b.Stats().MendedBlocks >= 3 })
	f.wantWhole("a")
	f.wantWhole("b")
	if a, b := a.Stats(), b.Stats(); a.BadBlocks != 1 || a.MendedBlocks != 1 || b.BadBlocks != 2 || b.MendedBlocks != 2 || b.ReadBytes < int64(len(f.contents)) {
		t.Fatalf("the counts are %+v and %+v", a, b)
	}
}

func TestBlockThatIsBadEverywhereIsReportedUntilOverwritten(t *testing.T) {
	f := newFixture(t, "a", "b")
	f.rot("a", "*.log", f.block(7))
	f.rot("b", "*.log", f.block(7))
	b := f.run("b")
	ft.Await(t, "the report", func() bool { return f.report("b").Damage == "1 bad block from offset 28672" })
	if stats := b.Stats(); stats.Copies[ft.VolumeID].DamagedBlocks != 1 || stats.MendedBlocks != 0 {
		t.Fatalf("the counts are %+v", stats)
	}
	f.Write(7*blockSize, ft.Noise(2, blockSize))
	ft.Await(t, "its withdrawal", func() bool { return f.report("b").Damage == "" })
	if stats := b.Stats(); stats.BadBlocks != 1 {
		t.Fatalf("one block was counted %d times", stats.BadBlocks)
	}
}

func TestBlockIsMendedOnceTheGoodCopyAnswers(t *testing.T) {
	f := newFixture(t, "a", "b")
	f.rot("b", "*.log", f.block(7))
	f.addresses.Delete("a")
	f.run("b")
	ft.Await(t, "the report", func() bool { return f.report("b").Damage != "" })
	f.serve("a", Options{})
	ft.Await(t, "its withdrawal", func() bool { return f.report("b").Damage == "" })
	f.wantWhole("b")
}

// losePage damages the map page of a block on the primary, and empties the caches.
func losePage(f *fixture, b int) rep.Node {
	node := f.Membership().Primary
	ft.Must(f.t, f.subject(node).store.Log().Renew())
	f.rot(node, "*.map", binary.LittleEndian.AppendUint32(nil, blocklog.Checksum(blocklog.Block(b), f.block(b))))
	f.Restart()
	f.serve(node, Options{})
	return node
}

func TestCopyWithALostPageGoesOnlyAfterMendingTheOther(t *testing.T) {
	f := newFixture(t, "a", "b")
	damaged := losePage(f, 100)
	other := map[rep.Node]rep.Node{"a": "b", "b": "a"}[damaged]
	ft.Await(t, "both copies", func() bool {
		return f.Leader() != nil && len(f.Membership().InSync) == 2 && f.subject(damaged).level
	})
	f.rot(other, "*.log", f.block(300))
	f.run(damaged)
	ft.Await(t, "the damaged copy to leave", func() bool { set := f.Membership(); return len(set.InSync) == 1 && set.Primary == other })
	f.wantWhole(other)
}

func TestCopyWithALostPageStaysUnlessAnotherIsWhole(t *testing.T) {
	for _, nodes := range [][]string{{"a"}, {"a", "b"}} {
		t.Run(strings.Join(nodes, "+"), func(t *testing.T) {
			f := newFixture(t, nodes...)
			damaged := losePage(f, 100)
			ft.Await(t, "every copy", func() bool {
				return f.Leader() != nil && len(f.Membership().InSync) == len(nodes) && f.subject(damaged).level
			})
			for _, node := range nodes {
				f.rot(rep.Node(node), "*.log", f.block(300))
			}
			c := f.subject(damaged)
			book := c.ledger()
			_, err := c.scrubTurn(t.Context(), 0, blocklog.Blocks)
			ft.Must(t, err)
			for busy := true; busy; {
				busy, err = c.work(t.Context(), book)
				ft.Must(t, err)
			}
			if now, err := c.find(ft.VolumeID); err != nil || now.store != c.store || len(book.witness.failed) != len(nodes)-1 {
				t.Fatalf("the copy did not stay, after asking %v: %v", book.witness.failed, err)
			}
			if damage := book.get().report().Damage; damage != "1 bad block from offset 1228800 and a bad map page at offset 262144" {
				t.Fatalf("it reports %q", damage)
			}
		})
	}
}

func TestPassResumesAfterARestart(t *testing.T) {
	f := newFixture(t, "a")
	options := Options{Interval: time.Hour}
	turn := func() record {
		s := f.serve("a", options)
		s.tend(t.Context(), f.Node("a").Placed()[0])
		return f.subject("a").ledger().get()
	}
	if r := turn(); r.Next != blocklog.Blocks || f.services["a"].Stats().ReadBytes != 0 {
		t.Fatalf("a new copy was scrubbed at once: %+v", r)
	}
	ft.Must(t, os.WriteFile(f.files("a", "scrub")[0], []byte("rot"), 0o600))
	options.BytesPerSecond = 64 << 10 // too slow for one turn
	first := turn()
	if first.Next == 0 || first.Next >= filledBlocks || !first.Finished.IsZero() {
		t.Fatalf("a throttled turn left %+v", first)
	}
	options.BytesPerSecond = 0
	last := turn()
	if read := f.services["a"].Stats().ReadBytes; last.Finished.IsZero() || !last.Started.Equal(first.Started) || read >= int64(len(f.contents)) {
		t.Fatalf("the next run read %d bytes, and left %+v", read, last)
	}
}

func compareAll(f *fixture) map[string][]agentapi.Range {
	f.t.Helper()
	request, differs := agentapi.Comparison{Volume: string(ft.VolumeID)}, map[string][]agentapi.Range{}
	for _, node := range []rep.Node{"a", "b", "c"} {
		request.Copies = append(request.Copies, agentapi.Copy{Node: string(node), Replica: uint64(f.subject(node).id)})
	}
	for request.Offset < agentapi.LogBytes {
		var found agentapi.Compared
		ft.Await(f.t, "level copies", func() bool {
			var err error
			found, err = f.services["a"].compare(f.t.Context(), request)
			return err == nil
		})
		for node, ranges := range found.Differs {
			differs[node] = append(differs[node], ranges...)
		}
		request.Offset = found.Next
	}
	return differs
}

func TestComparisonUnderWritesFindsJustWhatDiffers(t *testing.T) {
	f := newFixture(t, "a", "b", "c")
	var writer sync.WaitGroup
	defer writer.Wait()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	writer.Go(func() {
		for i := uint64(0); ctx.Err() == nil; i++ {
			if err := f.Do(ft.Writing(int64(100+i%50)*blockSize, ft.Noise(i, blockSize))); err != nil {
				t.Error(err)
			}
		}
	})
	for range 30 {
		if differs := compareAll(f); len(differs) > 0 {
			t.Fatalf("equal copies differ in %v", differs)
		}
	}
	// Other data, a hole, and data past the volume with a stamp from the future.
	records := slices.Concat(replica.AppendThin(nil, 8, ft.Noise(9, 2*blockSize)), replica.AppendThin(nil, 400, make([]byte, blockSize)),
		replica.AppendThin(nil, rep.VolumeBlocks, ft.Noise(9, blockSize)))
	records[2].Stamp = 1 << 40
	ft.Must(t, f.subject("c").store.Log().Append(&blocklog.Batch{Records: records}))
	want := map[string][]agentapi.Range{"c": appendRange(appendRange(appendRange(nil, 8, 2), 400, 1), rep.VolumeBlocks, 1)}
	if differs := compareAll(f); !reflect.DeepEqual(differs, want) {
		t.Fatalf("they differ in %v, want %v", differs, want)
	}
}

func TestBlockWrittenDuringAComparisonIsLeftOut(t *testing.T) {
	listing := func(head, stamp uint64, sum uint32) agentapi.Listing {
		at := agentapi.Mark{Seq: head}
		return agentapi.Listing{Before: at, After: at, Runs: []agentapi.Run{{Count: 1, Kind: uint8(blocklog.Data), Stamp: stamp, Sums: []uint32{sum}}}}
	}
	for name, c := range map[string]struct {
		other   agentapi.Listing
		differs bool
	}{
		"the other has yet to get the write": {listing(8, 3, 2), false},
		"the other has lost the write":       {listing(9, 3, 2), true},
		"the other has a later write":        {listing(12, 11, 2), false},
		"the other has garbled the write":    {listing(9, 9, 2), true},
	} {
		differs := false
		if differ(listing(10, 9, 1), c.other, 1, func(_, _ uint64) { differs = true }); differs != c.differs {
			t.Errorf("%s: differs is %t", name, differs)
		}
	}
}

func TestCallsRefuseWhatMakesNoSense(t *testing.T) {
	f := newFixture(t, "a")
	s, id := f.services["a"], uint64(f.subject("a").id)
	for _, in := range []agentapi.Stretch{
		{Volume: "../x", Replica: id}, {Volume: string(ft.VolumeID), Replica: id + 1},
		{Volume: string(ft.VolumeID), Replica: id, Offset: -blockSize}, {Volume: string(ft.VolumeID), Replica: id, Offset: 1},
		{Volume: string(ft.VolumeID), Replica: id, Offset: agentapi.LogBytes},
	} {
		_, scrubErr := s.scrub(t.Context(), in)
		if _, listErr := s.list(t.Context(), in); scrubErr == nil || listErr == nil {
			t.Errorf("%+v was answered", in)
		}
	}
	if _, err := s.lend(t.Context(), agentapi.WantedBlock{Volume: string(ft.VolumeID), Block: 1 << 60}); err == nil {
		t.Error("a block outside the log was lent")
	}
	if _, err := s.compare(t.Context(), agentapi.Comparison{Volume: string(ft.VolumeID)}); err == nil {
		t.Error("no copies were compared")
	}
}
