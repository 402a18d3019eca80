package repository

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"iter"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/cryptotest"
	"time"

	"github.com/godwit-storage/godwit/internal/repository/store"
)

var seeds = flag.Uint64("seeds", 100, "how many interleavings to try")

// world runs uploaders, restorers, deleters and collectors of two clusters on one
// store, one request at a time. Any of them may stall for long, and a change whose
// answer is lost may happen much later. Whatever was promised must stay readable.
type world struct {
	rng   *rand.Rand
	store *memory
	// blind hides objects from an actor, which is how a test breaks the protocol.
	blind  func(role, key string) bool
	actors []*actor
	paused chan struct{}
	faults bool

	ids    int
	stored map[string]*volume
	// owners has the checkpoints and holders that exist, and promised the keys that each counts on.
	owners   map[string]bool
	promised map[string][]string
	broken   error
}

// actor is a store that waits for its turn before each request.
type actor struct {
	*world
	role   string
	turn   chan struct{}
	done   bool
	asleep int
}

func (w *world) spawn(role string, run func(*actor)) *actor {
	a := &actor{world: w, role: role, turn: make(chan struct{})}
	w.actors = append(w.actors, a)
	go func() {
		<-a.turn
		run(a)
		a.done = true
		w.paused <- struct{}{}
	}()
	return a
}

// wait may stall, most often in the steps that the protocol turns on.
func (a *actor) wait(key string) {
	odds := 60
	switch kind, _, _ := strings.Cut(key, "/"); {
	case a.role == "collector" && (kind == kindFlag || kind == kindNotice), a.role == "restorer" && kind == kindHold, a.role == "uploader" && kind == kindNotice:
		odds = 8
	}
	if a.faults && a.rng.IntN(odds) == 0 {
		a.asleep = a.rng.IntN(500)
	}
	a.paused <- struct{}{}
	<-a.turn
}

func (w *world) run() {
	for len(w.actors) > 0 {
		a := w.actors[w.rng.IntN(len(w.actors))]
		for _, other := range w.actors {
			other.asleep--
		}
		if a.asleep > 0 {
			continue
		}
		a.turn <- struct{}{}
		<-w.paused
		w.actors = slices.DeleteFunc(w.actors, func(a *actor) bool { return a.done })
	}
}

func (a *actor) change(key string, apply func()) error {
	a.wait(key)
	odds := 100
	if strings.HasPrefix(key, kindChunk) && a.role == "collector" {
		odds = 5
	}
	if a.faults && a.rng.IntN(odds) == 0 {
		a.spawn("network", func(*actor) { apply() }).asleep = a.rng.IntN(1000)
		return errors.New("no answer")
	}
	apply()
	return nil
}

func (a *actor) Strict() store.Store { return a }

func (a *actor) Put(ctx context.Context, objects ...store.Object) error {
	for _, o := range objects {
		if err := a.change(o.Key, func() { _ = a.store.Put(ctx, o) }); err != nil {
			return err
		}
	}
	return nil
}

func (a *actor) Delete(ctx context.Context, keys ...string) error {
	for _, key := range keys {
		err := a.change(key, func() {
			_ = a.store.Delete(ctx, key)
			for owner, needed := range a.promised {
				if slices.Contains(needed, key) {
					a.broken = fmt.Errorf("%s was deleted from under %s", key, owner)
				}
			}
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (a *actor) Get(ctx context.Context, key string) ([]byte, error) {
	a.wait(key)
	if a.blind(a.role, key) {
		if strings.HasPrefix(key, kindFlag) {
			return seal(nil), nil // It does not see that its flag is gone.
		}
		return nil, store.ErrNotFound
	}
	return a.store.Get(ctx, key)
}

func (a *actor) Has(ctx context.Context, class store.Class, keys []string) ([]bool, error) {
	a.wait("")
	return a.store.Has(ctx, class, keys)
}

// List has pages of one key.
func (a *actor) List(_ context.Context, prefix string) iter.Seq2[store.Entry, error] {
	return func(yield func(store.Entry, error) bool) {
		keys := []string{""}
		for {
			// Tombstones only pile up, so one page of them loses no interleaving.
			if last := keys[0]; last == "" || !strings.HasPrefix(prefix, kindTombstone) {
				a.wait(prefix)
				keys = slices.DeleteFunc(a.store.under(prefix), func(key string) bool { return key <= last })
			} else {
				keys = keys[1:]
			}
			if len(keys) == 0 || (!a.blind(a.role+" listing", keys[0]) && !yield(store.Entry{Key: keys[0], Bytes: 1}, nil)) {
				return
			}
		}
	}
}

func (a *actor) open() *Repository {
	r := New(a, []string{"here", "there"}[a.rng.IntN(2)])
	r.inFlight, r.pageRefs = 1, 3
	return r
}

func (w *world) newOwner() string {
	w.ids++
	id := fmt.Sprint(w.rng.IntN(10), "-", w.ids) // A new name may sort before an old one.
	w.owners[id] = true
	return id
}

func (w *world) someStored() (string, *volume) {
	if len(w.stored) == 0 {
		return "", newVolume(4)
	}
	id := slices.Sorted(maps.Keys(w.stored))[w.rng.IntN(len(w.stored))]
	return id, w.stored[id]
}

// promise notes that a tree must stay whole for as long as its owner exists.
func (w *world) promise(owner string, root Root) {
	t, _ := root.tree()
	if !w.owners[owner] || root == "" {
		return
	}
	n, err := New(w.store, "checker").loadNode(context.Background(), tenant, t.ref)
	if err != nil {
		w.broken = fmt.Errorf("%s was given a tree that is gone: %w", owner, err)
		return
	}
	for _, r := range append(slices.DeleteFunc(n[:], ref.isZero), t.ref) {
		if w.promised[owner] = append(w.promised[owner], r.key(tenant)); w.store.objects[r.key(tenant)] == nil {
			w.broken = fmt.Errorf("%s was given a tree that lacks %s", owner, r)
		}
	}
}

func (w *world) forget(owner string) {
	delete(w.owners, owner)
	delete(w.promised, owner)
}

func (a *actor) upload(ctx context.Context) {
	r, id := a.open(), a.newOwner()
	base, v := a.someStored()
	if a.rng.IntN(2) == 0 {
		base, v = "", newVolume(4)
	}
	v = v.fork().write(a.rng.Int64N(2), 1+a.rng.IntN(5))
	u := Upload{Namespace: tenant, Checkpoint: id}
	draft, err := r.Begin(ctx, u, base, "disk")
	if err == nil {
		a.promise(id, draft.Root)
		draft, err = r.Extend(ctx, u, draft, v, time.Hour, nil)
	}
	if err == nil {
		a.promised[id] = nil // A commit gives up the earlier drafts.
		a.promise(id, draft.Root)
		if a.rng.IntN(8) == 0 {
			// Its object goes while the commit is on its way.
			a.spawn("deleter", func(a *actor) { a.remove(ctx, id) })
		}
		err = r.Commit(ctx, tenant, manifestOf(id, draft.Root, v))
	}
	if err != nil {
		a.forget(id)
		return
	}
	a.stored[id] = v
	a.promise(id, draft.Root)
}

func (a *actor) remove(ctx context.Context, id string) {
	a.forget(id)
	for r := a.open(); r.Delete(ctx, tenant, id) != nil; {
	}
	delete(a.stored, id)
}

func (a *actor) restore(ctx context.Context) {
	r, holder := a.open(), a.newOwner()
	defer a.forget(holder)
	id, _ := a.someStored()
	m, err := r.Manifest(ctx, tenant, id)
	if err != nil || r.Hold(ctx, tenant, holder, id, "disk") != nil {
		return
	}
	a.promise(holder, m.Volumes[0].Root)
	for range 20 {
		a.wait("")
	}
	delete(a.promised, holder)
	_ = r.Release(ctx, tenant, holder)
}

func (a *actor) collect(ctx context.Context) error {
	_, err := a.open().Collect(ctx, tenant, CollectOptions{Force: !a.faults || a.rng.IntN(4) == 0, Owners: func(context.Context) (Owners, error) {
		a.wait("")
		return Owners{Checkpoints: maps.Clone(a.owners), Volumes: maps.Clone(a.owners)}, nil
	}})
	return err
}

var errLeak = errors.New("never freed")

func interleave(t *testing.T, seed uint64, blind func(role, key string) bool) error {
	cryptotest.SetGlobalRandom(t, seed)
	w := &world{
		rng: rand.New(rand.NewPCG(seed, 1)), store: newMemory(), blind: blind, paused: make(chan struct{}), faults: true,
		stored: map[string]*volume{}, owners: map[string]bool{}, promised: map[string][]string{},
	}
	ctx, uploads := t.Context(), 16
	repeat := func(role string, step func(*actor)) {
		w.spawn(role, func(a *actor) {
			for uploads > 0 && w.broken == nil {
				a.wait("")
				step(a)
			}
		})
	}
	for range 2 {
		repeat("uploader", func(a *actor) {
			uploads--
			a.upload(ctx)
		})
	}
	for range 1 + seed%2 {
		repeat("collector", func(a *actor) { _ = a.collect(ctx) })
	}
	repeat("restorer", func(a *actor) { a.restore(ctx) })
	repeat("deleter", func(a *actor) {
		if id, _ := w.someStored(); id != "" && w.rng.IntN(30) == 0 {
			a.remove(ctx, id)
		}
	})
	w.run()

	// Every checkpoint that can be seen is whole, and without them nothing is left.
	w.faults = false
	w.spawn("cleaner", func(a *actor) {
		r := a.open()
		ids, _ := r.Checkpoints(ctx, tenant)
		for _, id := range ids {
			if m, err := r.Manifest(ctx, tenant, id); err == nil {
				w.owners[id] = true
				w.promise(id, m.Volumes[0].Root)
			}
			a.remove(ctx, id)
		}
	})
	w.run()
	for _, cluster := range []string{"here", "there"} {
		if _, err := New(w.store, cluster).Collect(ctx, tenant, CollectOptions{Force: true, Owners: owning(Owners{}).Owners}); err != nil && w.broken == nil {
			return err
		}
	}
	if left := slices.Concat(w.store.under(kindChunk), w.store.under(kindClaim), w.store.under(kindHold), w.store.under(kindFlag)); w.broken == nil && len(left) > 0 {
		return fmt.Errorf("%w: %v", errLeak, left)
	}
	return w.broken
}

func TestCollectionIsSafeInAnyInterleaving(t *testing.T) {
	for seed := range *seeds {
		if err := interleave(t, seed, func(string, string) bool { return false }); err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
	}
}

func TestEveryRuleOfCollectionIsNeeded(t *testing.T) {
	hide := func(who, prefix, part string) func(role, key string) bool {
		return func(role, key string) bool {
			return role == who && strings.HasPrefix(key, prefix) && strings.Contains(key, part)
		}
	}
	for name, rule := range map[string]struct {
		blind func(role, key string) bool
		// from is a seed that once showed it, which saves the search.
		from uint64
	}{
		"uploads ignore notices":            {hide("uploader", kindNotice, ""), 3},
		"uploads ignore tombstones":         {hide("uploader", kindTombstone, ""), 116},
		"commits ignore flags":              {hide("uploader listing", kindFlag, ""), 27},
		"holds ignore tombstones":           {hide("restorer", kindTombstone, ""), 261},
		"collectors ignore claimed chunks":  {hide("collector", kindClaim, claimRefs), 4},
		"collectors ignore claimed bases":   {hide("collector listing", kindClaim, claimBase), 27},
		"collectors ignore holds":           {hide("collector listing", kindHold, ""), 102},
		"collectors ignore being stopped":   {hide("collector", kindFlag, ""), 17},
		"collectors ignore others' flags":   {hide("collector listing", kindFlag, ""), 407},
		"collectors forget deletions afoot": {hide("collector listing", kindNotice, firingSuffix), 319},
	} {
		t.Run(name, func(t *testing.T) {
			for seed := rule.from; seed < rule.from+3000; seed++ {
				if err := interleave(t, seed, rule.blind); err != nil && !errors.Is(err, errLeak) {
					t.Logf("seed %d: %v", seed, err)
					return
				}
			}
			t.Error("no seed lost data")
		})
	}
}
