package repository

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestCheckpointsMatchTheModelInAnyOrderOfDeletion(t *testing.T) {
	for seed := range uint64(25) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			rng, s := rand.New(rand.NewPCG(seed, 0)), newMemory()
			r := New(s, "here")
			v, base, baseRoot := newVolume(1+rng.Int64N(300)), "", Root("")
			models, roots := map[string]*volume{}, map[string]Root{}
			for step := range 8 {
				id, old := fmt.Sprint("c", step), v
				if v = v.fork(); rng.IntN(3) == 0 && v.chunks < 1<<26 {
					v.write(v.chunks-1, 0) // Its end would show what the model cuts off.
					v.chunks *= 1 + rng.Int64N(2000)
				}
				for range rng.IntN(6) {
					if at := rng.Int64N(min(v.chunks, int64(1)<<rng.IntN(36))); rng.IntN(5) == 0 {
						v.discard(at, at+1+rng.Int64N(v.chunks-at))
					} else {
						v.write(at, []int{0, 1, 2, 3, 1000}[rng.IntN(5)])
					}
				}
				root := take(t, r, id, base, v, time.Duration(rng.IntN(2))*time.Hour).Root
				checkDifference(t, r, baseRoot, root, old, v)
				if victim := fmt.Sprint("c", rng.IntN(step+3)); models[victim] != nil {
					must(t, r.Delete(t.Context(), tenant, victim))
					delete(models, victim)
					collect(t, r, Owners{})
				}
				models[id], roots[id], base, baseRoot = v, root, id, root
			}
			for id, model := range models {
				must(t, compare(t.Context(), s, roots[id], model))
				must(t, r.Delete(t.Context(), tenant, id))
				collect(t, r, Owners{})
			}
			for key := range s.objects {
				if !strings.HasPrefix(key, kindTombstone) && !strings.HasPrefix(key, namespacesPrefix) {
					t.Errorf("%s is left", key)
				}
			}
		})
	}
}

func checkDifference(t *testing.T, r *Repository, base, root Root, old, now *volume) {
	t.Helper()
	want := map[int64]bool{}
	for _, index := range slices.Concat(slices.Collect(maps.Keys(old.values)), slices.Collect(maps.Keys(now.values))) {
		if index >= old.chunks && now.values[index] != 0 || index < old.chunks && !bytes.Equal(old.bytes(index), now.bytes(index)) {
			want[index] = true
		}
	}
	got := map[int64]bool{}
	difference := r.Difference(tenant, base, root, now.Size())
	for offset := int64(0); offset < now.Size(); {
		from, to, err := difference.NextChange(t.Context(), offset)
		must(t, err)
		for offset = from; offset < to; offset += ChunkSize {
			got[offset/ChunkSize] = true
		}
	}
	if !maps.Equal(got, want) {
		t.Fatalf("the difference is %v, want %v", got, want)
	}
}

func TestReadsCrossChunksHolesAndTheEnd(t *testing.T) {
	r, v := New(newMemory(), "here"), newVolume(4, 1000, 0, 1001, 1002)
	image := r.Image(tenant, take(t, r, "a", "", v, time.Hour).Root, v.Size())
	whole := slices.Concat(v.bytes(0), v.bytes(1), v.bytes(2), v.bytes(3), content(0))
	for _, run := range [][2]int{{0, len(whole)}, {4096, 8192}, {ChunkSize - 4096, 2*ChunkSize + 4096}, {4*ChunkSize - 4096, 4*ChunkSize + 4096}, {4 * ChunkSize, 5 * ChunkSize}} {
		got := bytes.Repeat([]byte{0xff}, run[1]-run[0])
		must(t, image.Read(t.Context(), int64(run[0]), got))
		if !bytes.Equal(got, whole[run[0]:run[1]]) {
			t.Errorf("bytes %d are wrong", run)
		}
	}
}

func TestCostFollowsTheChangeAndNotTheHistory(t *testing.T) {
	s := newMemory()
	r, v := New(s, "here"), newVolume(1<<22, 1000, 1001)
	take(t, r, "c0", "", v, time.Hour)
	var work []int
	for i := 1; i <= 1000; i++ {
		s.work = 0
		take(t, r, fmt.Sprint("c", i), fmt.Sprint("c", i-1), v.fork().write(7, i%999+1), time.Hour)
		work = append(work, s.work)
	}
	if work[998] > work[9] {
		t.Errorf("a late checkpoint takes %d requests, and the 10th %d", work[998], work[9])
	}
	s.written = 0
	if draft := take(t, r, "same", "c1000", v.fork(), time.Hour); draft.AddedBytes != 0 || s.written > 1024 {
		t.Errorf("an unchanged volume adds %d bytes of chunks, and writes %d", draft.AddedBytes, s.written)
	}
}

func TestChunksAreSharedOnlyWithinANamespace(t *testing.T) {
	r, v := New(newMemory(), "here"), newVolume(9, 1000, 1000, 5)
	if added := take(t, r, "a", "", v, time.Hour).AddedBytes; added < ChunkSize || added > ChunkSize+1024 {
		t.Errorf("a random chunk twice and a nearly empty one add %d bytes", added)
	}
	if added := take(t, r, "b", "", newVolume(9, 5, 0, 0, 1000), time.Hour).AddedBytes; added > 1024 {
		t.Errorf("another volume with the same chunks adds %d bytes", added)
	}
	u := Upload{Namespace: "other", Checkpoint: "c"}
	if _, err := r.Begin(t.Context(), u, "a", "disk"); !errors.Is(err, ErrNotFound) {
		t.Errorf("building on another namespace's checkpoint: %v", err)
	}
	if draft, err := r.Extend(t.Context(), u, Draft{}, v, time.Hour, nil); err != nil || draft.AddedBytes < ChunkSize {
		t.Errorf("another namespace adds %d bytes: %v", draft.AddedBytes, err)
	}
	if _, err := r.Begin(t.Context(), Upload{Namespace: "../team", Checkpoint: "c"}, "", ""); err == nil {
		t.Error("a path passed for a namespace")
	}
}

func TestNothingIsBuiltOnDamage(t *testing.T) {
	harms := map[string]func(s *memory, key string){
		"missing":     func(s *memory, key string) { delete(s.objects, key) },
		"flipped":     func(s *memory, key string) { s.objects[key][8] ^= 1 },
		"other chunk": func(s *memory, key string) { s.objects[key] = seal(content(9)) },
	}
	for name, harm := range harms {
		t.Run(name, func(t *testing.T) {
			s, ctx := newMemory(), t.Context()
			r, v := New(s, "here"), newVolume(9, 1, 2)
			root := take(t, r, "hurt", "", v, time.Hour).Root
			take(t, r, "spared", "hurt", v.fork().write(1, 3), time.Hour)
			early := Upload{Namespace: tenant, Checkpoint: "early"}
			_, err := r.Begin(ctx, early, "hurt", "disk")
			must(t, err)
			harm(s, refTo(content(2)).key(tenant))
			if err := compare(ctx, s, root, v); !errors.Is(err, ErrDamaged) {
				t.Fatalf("reading it: %v", err)
			}
			verdicts, err := r.Scrub(ctx, tenant, []string{"vanished"}, unpaced)
			if err != nil || len(verdicts) != 3 || !errors.Is(verdicts["hurt"], ErrDamaged) || !errors.Is(verdicts["vanished"], ErrDamaged) || verdicts["spared"] != nil {
				t.Fatalf("the scrub found %v: %v", verdicts, err)
			}
			must(t, r.Commit(ctx, tenant, manifestOf("early", root, v)))
			for _, base := range []string{"hurt", "early"} {
				if _, err := r.Begin(ctx, Upload{Namespace: tenant, Checkpoint: "later"}, base, "disk"); !errors.Is(err, ErrDamaged) {
					t.Errorf("building on %s: %v", base, err)
				}
			}
			// The same content is stored anew, which mends the old checkpoint too.
			must(t, compare(ctx, s, take(t, r, "later", "", v, time.Hour).Root, v))
			if verdicts, err = r.Scrub(ctx, tenant, nil, unpaced); err != nil || verdicts["hurt"] != nil {
				t.Fatalf("the second scrub found %v: %v", verdicts, err)
			}
			take(t, r, "latest", "hurt", v.fork(), time.Hour)
		})
	}
}

func TestNothingIsFreedWhileATreeOrManifestIsUnreadable(t *testing.T) {
	for _, lost := range []string{"tree", "manifest"} {
		s := newMemory()
		r := New(s, "here")
		top, _ := take(t, r, "a", "", newVolume(9, 1, 2), time.Hour).Root.tree()
		delete(s.objects, map[string]string{"tree": top.ref.key(tenant), "manifest": key(kindManifest, tenant, "a")}[lost])
		before := s.under(kindChunk)
		o := owning(Owners{})
		o.Expected = []string{"a"}
		if _, err := r.Collect(t.Context(), tenant, o); !errors.Is(err, ErrDamaged) || !slices.Equal(s.under(kindChunk), before) {
			t.Errorf("with a lost %s, %d of %d objects are left: %v", lost, len(s.under(kindChunk)), len(before), err)
		}
		must(t, r.Delete(t.Context(), tenant, "a"))
		if _, err := r.Collect(t.Context(), tenant, o); err != nil || len(s.under(kindChunk)) > 0 {
			t.Errorf("after the deletion, %v are left: %v", s.under(kindChunk), err)
		}
	}
}

func TestOnlyItsOwnClusterDropsAHoldOrADraft(t *testing.T) {
	s, ctx := newMemory(), t.Context()
	here, there := New(s, "here"), New(s, "there")
	held, drafted := newVolume(9, 1), newVolume(9, 2)
	root := take(t, there, "a", "", held, time.Hour).Root
	must(t, here.Hold(ctx, tenant, "restoring", "a", "disk"))
	must(t, here.SaveHints(ctx, tenant, root, []int64{3, 0}))
	must(t, there.Delete(ctx, tenant, "a"))
	if err := here.Hold(ctx, tenant, "late", "a", "disk"); !errors.Is(err, ErrNotFound) {
		t.Errorf("holding a deleted checkpoint: %v", err)
	}
	u := Upload{Namespace: tenant, Checkpoint: "b"}
	draft, err := here.Begin(ctx, u, "", "")
	must(t, err)
	draft, err = here.Extend(ctx, u, draft, drafted, time.Hour, nil)
	must(t, err)

	collect(t, there, Owners{})
	collect(t, here, Owners{Checkpoints: map[string]bool{"b": true}, Volumes: map[string]bool{"restoring": true}})
	must(t, errors.Join(compare(ctx, s, root, held), compare(ctx, s, draft.Root, drafted)))
	if hints, err := there.Hints(ctx, tenant, root); !slices.Equal(hints, []int64{3, 0}) {
		t.Errorf("the hints are %v: %v", hints, err)
	}
	if result := collect(t, here, Owners{}); result.StoredBytes != 0 || result.FreedBytes == 0 {
		t.Errorf("with the owners gone: %+v", result)
	}
	if hints, err := there.Hints(ctx, tenant, root); hints != nil || err != nil {
		t.Errorf("the hints of a freed image are %v: %v", hints, err)
	}
	if err := here.Commit(ctx, tenant, manifestOf("b", draft.Root, drafted)); !errors.Is(err, ErrNotFound) {
		t.Errorf("committing a dropped draft: %v", err)
	}
}

func TestADraftWithALostNodeCondemnsItsBase(t *testing.T) {
	s, ctx := newMemory(), t.Context()
	r, v := New(s, "here"), newVolume(3*fanout, 1).write(2*fanout, 2)
	take(t, r, "base", "", v, time.Hour)
	u := Upload{Namespace: tenant, Checkpoint: "next"}
	draft, err := r.Begin(ctx, u, "base", "disk")
	must(t, err)

	delete(s.objects, refTo(content(1)).key(tenant))
	must(t, r.CheckDraft(ctx, u, draft))
	_, err = r.Begin(ctx, u, "base", "disk")
	must(t, err)

	lastNode := node{refTo(content(2))}
	delete(s.objects, refTo(encodeRefs(lastNode[:])).key(tenant))
	if err := r.CheckDraft(ctx, u, draft); !errors.Is(err, ErrDamaged) {
		t.Errorf("checking the draft: %v", err)
	}
	if _, err := r.Begin(ctx, Upload{Namespace: tenant, Checkpoint: "later"}, "base", "disk"); !errors.Is(err, ErrDamaged) {
		t.Errorf("building on its base: %v", err)
	}
}
