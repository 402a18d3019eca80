package salvage

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"reflect"
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/disk"
)

var seeds = flag.Uint64("seeds", 8, "how many histories each model test tries")

func eachHistory(t *testing.T, test func(*testing.T, *volume, *rand.Rand)) {
	for seed := range *seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			rng, v := rand.New(rand.NewPCG(seed, 0)), newVolume(t)
			v.change(blocklog.Data, 0, 4)
			v.live(rng, 10+rng.IntN(250))
			test(t, v, rng)
		})
	}
}

func (n *node) snapshot() map[string][]byte {
	files := map[string][]byte{}
	for _, file := range n.files("") {
		b, err := disk.ReadFile(n.disk, file)
		must(n.t, err)
		files[file] = b
	}
	return files
}

// hasData reports whether any file could hold a block. If none does, a refusal loses nothing.
func (n *node) hasData() bool {
	for _, b := range n.snapshot() {
		if len(b) > blockSize {
			return true
		}
	}
	return false
}

func (n *node) restore(files map[string][]byte) {
	n.remove("")
	for file, b := range files {
		must(n.t, disk.WriteAtomic(n.disk, file, b))
	}
}

// damage ruins one file of a kind, in one of the ways that disks and people do.
func (n *node) damage(rng *rand.Rand, suffix string) {
	files := n.files(suffix)
	if len(files) == 0 {
		return
	}
	file, way := files[max(0, len(files)-1-int(rng.ExpFloat64()*3))], rng.IntN(5)
	if way == 0 {
		must(n.t, n.disk.Remove(file))
		return
	}
	n.edit(file, func(b []byte) []byte {
		if len(b) == 0 {
			return b
		}
		switch at := rng.IntN(len(b)); way {
		case 1:
			return b[:at]
		case 2:
			clear(b[at&^(blockSize-1) : min(len(b), at|(blockSize-1)+1)])
		case 3:
			b[at%100] ^= 1 // In a header.
		default:
			b[at] ^= 1 << rng.IntN(8)
		}
		return b
	})
}

var kindsOfFile = []string{".log", ".log", ".pack", ".map", "checkpoint", "synced", "label"}

func TestAfterAPowerCutTheImageIsWhatTheAgentWouldServe(t *testing.T) {
	eachHistory(t, func(t *testing.T, v *volume, rng *rand.Rand) {
		for _, n := range []*node{v.primary, v.backup} {
			n.disk = n.disk.PowerCut(rng)
			before := n.snapshot()
			s := mustSalvage(t, n)
			if !reflect.DeepEqual(n.snapshot(), before) {
				t.Fatal("the folder changed")
			}
			v.judge(s)
			n.reopen(n.disk)
			if state := n.State(); s.position() != state.Head || s.State == Damaged || len(s.Damage) > 0 ||
				(s.State == Incomplete) != (state.Incomplete || state.Head.Seq == 0) {
				t.Fatalf("salvaged %+v of a copy that opens as %+v", s.Result, state)
			}
		}
	})
}

func TestNoDamagePassesOffABlockAsGood(t *testing.T) {
	eachHistory(t, func(t *testing.T, v *volume, rng *rand.Rand) {
		for _, n := range []*node{v.primary, v.backup} {
			cut := rng.IntN(2) == 0
			if cut {
				n.disk = n.disk.PowerCut(rng)
			} else {
				must(t, n.Log().Sync())
			}
			whole := n.snapshot()
			for _, kind := range kindsOfFile {
				n.damage(rng, kind)
				for rng.IntN(2) == 0 {
					n.damage(rng, kindsOfFile[rng.IntN(len(kindsOfFile))])
				}
				if s, err := salvageNodes(t, n); err == nil {
					v.judge(s)
					if !cut && (s.State == Whole || s.State == NeedsSource) && s.position() != n.State().Head {
						t.Fatalf("synced changes up to %+v are dropped unsaid: %+v", n.State().Head, s.Result)
					}
				} else if len(n.files(".log")) > 2 && n.hasData() && (!cut || !errors.Is(err, errEmpty)) {
					// Only a power cut can have left no state at all: none need have been synced.
					t.Fatal(err)
				}
				n.restore(whole)
			}
		}
	})
}

// A primary's stamps only rise, so of a block that holds data the newest record is the right one.
func TestAllDataOutlivesTheMap(t *testing.T) {
	eachHistory(t, func(t *testing.T, v *volume, rng *rand.Rand) {
		v.primary.maintain(rng.IntN(100))
		must(t, v.primary.Log().Sync())
		for _, lost := range []string{".map", "checkpoint", "synced", "label"} {
			v.primary.remove(lost)
			s, err := salvageNodes(t, v.primary)
			if err != nil && !v.primary.hasData() {
				return
			}
			must(t, err)
			v.judge(s)
			for b, want := range v.now() {
				if want != 0 && want != unfetched && !s.holds(b, want) {
					t.Fatalf("without %s, block %d is not of version %d: %+v", lost, b, want, s.Result)
				}
			}
		}
	})
}

func TestCopiesFillOnlyWhatIsTheSame(t *testing.T) {
	eachHistory(t, func(t *testing.T, v *volume, rng *rand.Rand) {
		nodes := []*node{v.primary, v.backup}
		for _, n := range nodes {
			must(t, n.Log().Sync())
		}
		for range 6 {
			nodes[rng.IntN(2)].damage(rng, kindsOfFile[rng.IntN(4)])
			s := mustSalvage(t, nodes...)
			if v.judge(s); s.Whole() && !s.MaybeOld && s.position() != v.primary.State().Head {
				t.Fatalf("an old state passes for the newest: %+v", s.Result)
			}
		}
	})
}
