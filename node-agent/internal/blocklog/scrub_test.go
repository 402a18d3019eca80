package blocklog

import (
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

// scrubAll makes a whole pass in small steps, and mends what it finds from the model.
func scrubAll(t testing.TB, l *Log) (all Scrubbed) {
	t.Helper()
	for all.Next < Blocks {
		step, err := l.Scrub(all.Next, Blocks, 16)
		check(t, err)
		var good []byte
		for _, b := range step.Bad {
			good = append(good, content(b.Block, b.Stamp)...)
		}
		check(t, l.Mend(step.Bad, good, anyPin))
		all.Next, all.ReadBytes, all.MendedPages = step.Next, all.ReadBytes+step.ReadBytes, all.MendedPages+step.MendedPages
		all.Bad, all.Unmapped = append(all.Bad, step.Bad...), append(all.Unmapped, step.Unmapped...)
	}
	check(t, l.Renew())
	return all
}

// rottingRig has every kind of file, a tail, a pin with old blocks, and blocks on a mirror's stage.
func rottingRig(t testing.TB) *rig {
	r := newRig(t, 0, PoolOptions{}, Options{SegmentBytes: 16 * BlockSize})
	r.add(data(0, 24, 1))
	r.add(data(0, 20, 2), data(Blocks/2, 2, 2))
	r.rest()
	r.add(Record{Kind: Pin, Pin: 7})
	r.add(data(0, 4, 3))
	r.rest()
	r.add(data(5000, 2, 4))
	r.add(data(5002, 2, 5))
	check(t, r.Sync())
	return r
}

func wantUnrotted(t testing.TB, r *rig) {
	t.Helper()
	pinned, err := r.At(7)
	check(t, err)
	wantData(t, pinned, 0, 20, 2)
	for _, want := range [][3]Block{{0, 4, 3}, {4, 16, 2}, {20, 4, 1}, {5000, 2, 4}, {5002, 2, 5}, {Blocks / 2, 2, 2}} {
		wantData(t, r.Head(), want[0], want[1], Seq(want[2]))
	}
	audit(t, r.Log)
}

func TestScrubLeavesNoTraceOfAFlipInAnyFile(t *testing.T) {
	kinds := map[string]bool{}
	var blocks, pages int64
	files := filesOf(t, rottingRig(t).disk)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		kinds[name[strings.LastIndexAny(name, "./")+1:]] = true
		for at := 0; at < len(files[name]); at += 1 + min(len(files[name])/4, 8*at+40) {
			r := rottingRig(t)
			check(t, r.disk.Flip(name, int64(at)))
			found := scrubAll(t, r.Log)
			if len(found.Unmapped) > 0 {
				t.Fatalf("byte %d of %s: a cached page was not mended", at, name)
			}
			blocks, pages = blocks+int64(len(found.Bad)), pages+found.MendedPages
			check(t, r.reopen(r.disk.PowerCut(seeded(uint64(at)))))
			wantUnrotted(t, r)
			if again := scrubAll(t, r.Log); len(again.Bad)+len(again.Unmapped) > 0 || again.MendedPages > 0 {
				t.Fatalf("byte %d of %s: a second pass found %+v", at, name, again)
			}
		}
	}
	if len(kinds) != 5 || blocks == 0 || pages == 0 {
		t.Fatalf("the flips hit %v, %d blocks and %d pages", kinds, blocks, pages)
	}
}

func TestScrubMendsAFileThatIsGone(t *testing.T) {
	for name := range filesOf(t, rottingRig(t).disk) {
		r := rottingRig(t)
		check(t, r.disk.Remove(name))
		scrubAll(t, r.Log)
		r.add(data(9000, 1, 6))
		check(t, r.Sync())
		check(t, r.reopen(r.disk.PowerCut(seeded(1))))
		wantUnrotted(t, r)
		wantData(t, r.Head(), 9000, 1, 6)
	}
}

func TestScrubGoesOnPastALostPage(t *testing.T) {
	r := plainRig(t)
	r.add(data(0, 3*fanout, 1))
	r.rest()
	leaf, err := r.blocks.find(r.blocks.top().root, fanout, 1, loadLocked)
	check(t, err)
	check(t, r.disk.Flip(r.files.byNumber[leaf.file].handle.path, int64(leaf.offset)+9))
	r.disk.Corrupt(content(2*fanout, 1))
	check(t, r.reopen(r.disk.Kill()))
	found := scrubAll(t, r.Log)
	if !slices.Equal(found.Unmapped, []Extent{{Block: fanout, Count: fanout}}) || len(found.Bad) != 1 {
		t.Fatalf("found %+v", found)
	}
	wantData(t, r.Head(), 2*fanout, fanout, 1)
}

func TestOldVersionsAreLentAndNeededOnlyUnderAPin(t *testing.T) {
	r := rottingRig(t)
	old := BadBlock{Block: 1, Stamp: 2, Sum: Checksum(1, content(1, 2))}
	if lent, err := r.Lend(old, anyPin); err != nil || !slices.Equal(lent, content(1, 2)) {
		t.Fatalf("the pinned version was not lent: %v", err)
	}
	if !r.Needs(old, anyPin) || r.Needs(old, func(PinID) bool { return false }) {
		t.Fatal("it is not needed by exactly the pin")
	}
	r.disk.Corrupt(content(1, 2))
	_, err := r.Lend(old, anyPin)
	wantError(t, err, ErrNotExist)
	wantError(t, r.Mend([]BadBlock{old}, content(1, 3), anyPin), ErrMismatch)
	if found := scrubAll(t, r.Log); len(found.Bad) != 1 || found.Bad[0] != (BadBlock{old.Block, old.Stamp, old.Sum, found.Bad[0].at}) {
		t.Fatalf("found %+v", found.Bad)
	}
	wantUnrotted(t, r)
}

func TestMendSurvivesAPowerCutAtEveryStep(t *testing.T) {
	bad := []BadBlock{{Block: 5001, Stamp: 4, Sum: Checksum(5001, content(5001, 4))}}
	for n, crashed := 1, true; crashed; n++ {
		r := rottingRig(t)
		r.add(zero(9000, 1, 6)) // which proves that the bad frame was synced, and is no tear
		check(t, r.Sync())
		r.disk.Corrupt(content(5001, 4))
		r.disk.CrashAfter(n)
		err := r.Mend(bad, content(5001, 4), anyPin)
		if crashed = r.disk.Crashed(); !crashed {
			check(t, err)
		}
		check(t, r.reopen(r.disk.PowerCut(seeded(uint64(n)))))
		if found := scrubAll(t, r.Log); len(found.Bad) > 0 && !crashed {
			t.Fatal("a finished Mend was not durable")
		}
		wantUnrotted(t, r)
	}
}

func TestScrubFindsNothingBesideWritesPinsAndCompaction(t *testing.T) {
	r := newRig(t, 0, PoolOptions{CacheBytes: 1}, Options{SegmentBytes: 16 * BlockSize, TailBytes: 32 * BlockSize})
	var passes atomic.Int64
	var others sync.WaitGroup
	others.Go(func() {
		for passes.Load() < 20 {
			if err := r.Maintain(true); err != nil {
				t.Error(err)
				return
			}
		}
	})
	others.Go(func() {
		for rng, stamp := seeded(1), Seq(1); passes.Load() < 20 && stamp < 3000; stamp++ {
			records := []Record{data(Block(rng.IntN(16))*50, 3, stamp)}
			if stamp%16 == 0 {
				records = append(records, Record{Kind: Unpin, Pin: 1}, Record{Kind: Pin, Pin: 1})
			}
			if err := r.Append(batch(records...)); err != nil {
				t.Error(err)
				return
			}
		}
	})
	defer others.Wait()
	defer passes.Store(20)
	for passes.Load() < 20 {
		found := scrubAll(t, r.Log)
		if len(found.Bad)+len(found.Unmapped) > 0 || found.MendedPages > 0 {
			t.Fatalf("found %+v", found)
		}
		if found.ReadBytes > 0 {
			passes.Add(1)
		}
	}
}

func anyPin(PinID) bool { return true }

func TestMendLeavesASoundBlockThatLooksLikeTheBadOne(t *testing.T) {
	sealed := func(stamp Seq) []byte {
		body := content(0, stamp)[:BlockSize-4]
		return le.AppendUint32(body, plainSum(body))
	}
	r, bad := plainRig(t), BadBlock{Stamp: 1, Sum: Checksum(0, sealed(1))}
	r.add(Record{Kind: Data, Count: 1, Stamp: 1, Data: sealed(2), Sums: []uint32{bad.Sum}})
	check(t, r.Mend([]BadBlock{bad}, sealed(1), anyPin))
	got := make([]byte, BlockSize)
	if _, err := r.Head().Read(0, got); err != nil || !slices.Equal(got, sealed(2)) {
		t.Fatalf("the sound block was replaced: %v", err)
	}
}

func TestMendMovesABlockThatFailedOnlyOnce(t *testing.T) {
	r := plainRig(t)
	r.add(data(0, 1, 1))
	bad := BadBlock{Stamp: 1, Sum: Checksum(0, content(0, 1))}
	bad.at = r.entriesOf(bad, anyPin)[0].entry.place
	check(t, r.Mend([]BadBlock{bad}, content(0, 1), anyPin))
	if wantData(t, r.Head(), 0, 1, 1); r.entriesOf(bad, anyPin)[0].entry.place == bad.at {
		t.Fatal("it is still on the sector that failed")
	}
}
