package blocklog

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"strconv"
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/disk/memdisk"
)

var seeds = flag.Uint64("seeds", 24, "number of seeds for the model tests")

// The model divides the address space into cells: single blocks in clusters
// that straddle the borders of pages, and one cell for each gap between them.
var cellStarts = func() (starts []Block) {
	for _, cluster := range []Extent{{Count: 140}, {Block: 1<<18 - 20, Count: 40}, {Block: Blocks - 10, Count: 10}} {
		for b := cluster.Block; b <= cluster.Block+cluster.Count; b++ {
			starts = append(starts, b)
		}
	}
	return starts
}()

var cellCount = len(cellStarts) - 1

func cellOf(b Block) int {
	i, found := slices.BinarySearch(cellStarts, b)
	if !found {
		i--
	}
	return i
}

type cell struct {
	kind  Kind
	stamp Seq
}

type modelPin struct {
	id    PinID
	cells []cell
}

// model is what a log should hold after some number of batches.
type model struct {
	number int
	cells  []cell
	pins   []modelPin
	notes  map[string]string
}

func (m model) clone() model {
	return model{m.number, slices.Clone(m.cells), slices.Clone(m.pins), maps.Clone(m.notes)}
}

func (m *model) apply(r Record) {
	switch r.Kind {
	case Pin:
		m.pins = append(m.pins, modelPin{r.Pin, slices.Clone(m.cells)})
	case Revert:
		m.cells = slices.Clone(m.pins[len(m.pins)-1].cells)
		fallthrough
	case Unpin:
		m.pins = slices.DeleteFunc(m.pins, func(p modelPin) bool { return p.id == r.Pin })
	default:
		for i := cellOf(r.Block); i < cellOf(r.Block+r.Count); i++ {
			m.cells[i] = cell{r.Kind, r.Stamp}
		}
	}
}

// world runs random operations on a log and on the model.
type world struct {
	t           *testing.T
	rng         *rand.Rand
	disk        *memdisk.Disk
	log         *Log
	poolOptions PoolOptions
	options     Options
	faults      bool // Whether to fill the disk and fail syncs.
	maintaining bool

	// states are those that a crash may leave: the synced one first, the present one last.
	states []model
	stamp  Seq
}

const worldCapacity = 64 * mib

func newWorld(t *testing.T, seed uint64) *world {
	w := &world{t: t, rng: seeded(seed), disk: memdisk.New(worldCapacity)}
	w.states = []model{{cells: slices.Repeat([]cell{{kind: Zero}}, cellCount), notes: map[string]string{"number": "0"}}}
	pool, err := w.newPool()
	check(t, err)
	w.log, err = pool.Create("v", w.options, []Note{{"number", []byte("0")}})
	check(t, err)
	return w
}

func pick[T any](rng *rand.Rand, choices ...T) T { return choices[rng.IntN(len(choices))] }

func (w *world) newPool() (*Pool, error) {
	w.poolOptions = PoolOptions{CacheBytes: pick[int64](w.rng, 1, mib), OpenFiles: pick(w.rng, 1, 100), Reserve: mib}
	w.options = Options{SegmentBytes: pick[int64](w.rng, 1, 20_000, 100_000), TailBytes: pick[int64](w.rng, 1, 50_000, mib)}
	return NewPool(hookedFS{w.disk, w.interfere}, "pool", w.poolOptions)
}

// interfere appends in the middle of a step of maintenance.
func (w *world) interfere() {
	if w.maintaining && w.rng.IntN(2) == 0 {
		_ = w.append() // Maintain reports a failure too.
	}
}

func (w *world) now() model { return w.states[len(w.states)-1] }

func (w *world) randomRecord(m *model) Record {
	w.stamp++
	stamp := w.stamp
	if w.rng.IntN(8) == 0 {
		stamp = Seq(w.rng.Uint64N(uint64(stamp)))
	}
	from := w.rng.IntN(cellCount)
	switch n := w.rng.IntN(20); {
	case n < 2 && len(m.pins) < 5:
		return Record{Kind: Pin, Pin: PinID(w.stamp)}
	case n < 4 && len(m.pins) > 0:
		if w.rng.IntN(3) == 0 {
			return Record{Kind: Revert, Pin: m.pins[len(m.pins)-1].id}
		}
		return Record{Kind: Unpin, Pin: pick(w.rng, m.pins...).id}
	case n < 7 || cellStarts[from+1]-cellStarts[from] > 1:
		to := from + 1 + w.rng.IntN(min(cellCount-from, pick(w.rng, 2, 10, cellCount)))
		if w.rng.IntN(30) == 0 {
			from, to = 0, cellCount
		}
		return Record{Kind: pick(w.rng, Zero, Zero, Unfetched), Block: cellStarts[from], Count: cellStarts[to] - cellStarts[from], Stamp: stamp}
	}
	count := 1
	for most := pick(w.rng, 1, 1, 1, 2, 3, 5, 8, 36); count < most && from+count < cellCount && cellStarts[from+count+1]-cellStarts[from+count] == 1; {
		count++
	}
	return data(cellStarts[from], Block(count), stamp)
}

func (w *world) append() error {
	next, b := w.now().clone(), &Batch{}
	for range w.rng.IntN(4) {
		r := w.randomRecord(&next)
		next.apply(r)
		b.Records = append(b.Records, r)
	}
	next.number++
	key := pick(w.rng, "a", "b", "c")
	b.Notes = []Note{{"number", []byte(strconv.Itoa(next.number))}, {key, pick(w.rng, nil, []byte{}, content(0, w.stamp)[:w.rng.IntN(700)])}}
	for _, n := range b.Notes {
		if next.notes[n.Key] = string(n.Value); n.Value == nil {
			delete(next.notes, n.Key)
		}
	}
	usable := w.log.state() == nil
	err := w.log.Append(b)
	if errors.Is(err, ErrNoSpace) {
		return nil
	}
	if usable { // A failed Append may have stored the batch.
		w.states = append(w.states, next)
	}
	return err
}

// step does one random thing, and returns an error once the log has failed.
func (w *world) step() error {
	switch n := w.rng.IntN(100); {
	case n < 45:
		return w.append()
	case n < 55:
		err := w.log.Sync()
		if err == nil {
			w.states = w.states[len(w.states)-1:]
		}
		return err
	case n < 58:
		i := w.rng.IntN(cellCount)
		if c := w.now().cells[i]; c.kind == Data {
			if err := w.log.Repair(cellStarts[i], c.stamp, content(cellStarts[i], c.stamp)); !errors.Is(err, ErrNoSpace) {
				return err
			}
		}
	case n < 61 && w.faults:
		w.disk.SetCapacity(pick(w.rng, worldCapacity, w.disk.Used()+w.rng.Int64N(40_000)))
	case n < 62 && w.faults:
		w.disk.FailSyncs(true)
	default:
		w.maintaining = true
		defer func() { w.maintaining = false }()
		if err := w.log.Maintain(w.rng.IntN(3) == 0); !errors.Is(err, ErrNoSpace) {
			return err
		}
	}
	return nil
}

// run takes steps until the log fails, which it may do only for an injected fault.
func (w *world) run(steps int) (failed bool) {
	for range steps {
		if err := w.step(); err != nil {
			if !w.disk.Crashed() && (!w.faults || !errors.Is(err, ErrFailed) || w.disk.SyncDir("pool") == nil) {
				w.t.Fatal(err)
			}
			return true
		}
	}
	return false
}

// restart kills the process or cuts the power, also in recovery, until the log
// opens. It must then be in one of the states that it passed since its last sync.
func (w *world) restart(failed bool) {
	for {
		if w.rng.IntN(3) == 0 {
			w.disk = w.disk.Kill()
		} else {
			w.disk, failed = w.disk.PowerCut(w.rng), true
		}
		if w.rng.IntN(3) == 0 {
			w.disk.CrashAfter(w.rng.IntN(60))
		}
		pool, err := w.newPool()
		if err == nil {
			w.log, err = pool.Open("v", w.options)
		}
		if w.disk.CrashAfter(-1); !w.disk.Crashed() {
			check(w.t, err)
			break
		}
	}
	if !failed { // A mere kill loses nothing.
		w.states = w.states[len(w.states)-1:]
	}
	number := string(w.log.Note("number"))
	i := slices.IndexFunc(w.states, func(m model) bool { return m.notes["number"] == number })
	if i < 0 {
		w.t.Fatalf("recovered batch %s, want %d to %d", number, w.states[0].number, w.now().number)
	}
	w.states = w.states[i : i+1]
	w.verify()
}

func (w *world) verify() {
	m := w.now()
	notes := map[string]string{}
	for _, n := range w.log.Notes("") {
		notes[n.Key] = string(n.Value)
	}
	if !maps.Equal(notes, m.notes) {
		w.t.Fatalf("notes are %q, want %q", notes, m.notes)
	}
	if !slices.EqualFunc(w.log.Pins(), m.pins, func(id PinID, p modelPin) bool { return id == p.id }) {
		w.t.Fatalf("pins are %v, want %v", w.log.Pins(), m.pins)
	}
	w.verifyView(w.log.Head(), m.cells)
	for _, p := range m.pins {
		v, err := w.log.At(p.id)
		check(w.t, err)
		w.verifyView(v, p.cells)
	}
	audit(w.t, w.log)
}

// extentsOf lists the cells that pass a test.
func extentsOf(cells []cell, keep func(cell) bool) (extents []Extent) {
	for i, c := range cells {
		if keep(c) {
			extents = joinExtents(extents, Extent{cellStarts[i], cellStarts[i+1] - cellStarts[i], c.kind})
		}
	}
	return extents
}

func joinExtents(list []Extent, more ...Extent) []Extent {
	for _, e := range more {
		if n := len(list) - 1; n >= 0 && list[n].Kind == e.Kind && list[n].Block+list[n].Count == e.Block {
			list[n].Count += e.Count
		} else {
			list = append(list, e)
		}
	}
	return list
}

func (w *world) verifyView(v View, cells []cell) {
	t, limit := w.t, pick(w.rng, 3, 1000)
	copied := model{cells: make([]cell, cellCount)}
	for from := Block(0); from < Blocks; {
		records, bad, next, err := v.Copy([]Extent{{Block: from, Count: Blocks - from}}, 4*limit*BlockSize)
		if err != nil || len(bad) > 0 {
			t.Fatalf("copy from %d: %v, bad blocks %v", from, err, bad)
		}
		for _, r := range records {
			copied.apply(r)
			if r.Kind == Data && !bytes.Equal(r.Data[len(r.Data)-BlockSize:], content(r.Block+r.Count-1, r.Stamp)) {
				t.Fatalf("copy of block %d has the wrong data", r.Block)
			}
		}
		from = next
	}
	if !slices.Equal(copied.cells, cells) {
		t.Fatalf("cells are\n%v, want\n%v", copied.cells, cells)
	}

	var all, changed []Extent
	for from := Block(0); from < Blocks; from = all[len(all)-1].Block + all[len(all)-1].Count {
		extents, _, err := v.Extents(from, Blocks, limit)
		check(t, err)
		all = joinExtents(all, extents...)
	}
	if want := extentsOf(cells, func(cell) bool { return true }); !slices.Equal(all, want) {
		t.Fatalf("extents are %v, want %v", all, want)
	}
	since := Seq(w.rng.Uint64N(uint64(w.stamp) + 1))
	for from := Block(0); from < Blocks; {
		extents, next, err := v.Changed(from, Blocks, since, limit)
		check(t, err)
		changed, from = joinExtents(changed, extents...), next
	}
	if want := extentsOf(cells, func(c cell) bool { return c.stamp > since }); !slices.Equal(changed, want) {
		t.Fatalf("changed since %d are %v, want %v", since, changed, want)
	}
	w.verifyExcerpt(v, cells, since)
	w.verifyRead(v, cells)
}

func (w *world) verifyExcerpt(v View, cells []cell, since Seq) {
	var x Excerpt
	if !x.Take(v, Blocks, since, pick(w.rng, 4*BlockSize, mib)) {
		return
	}
	records, ok := x.Read(make([]byte, x.DataBytes()))
	got := model{cells: make([]cell, cellCount)}
	for _, r := range records {
		if got.apply(r); r.Kind == Unfetched || r.Kind == Data && !reflect.DeepEqual(r, data(r.Block, r.Count, r.Stamp)) {
			w.t.Fatalf("the excerpt has the wrong record at block %d", r.Block)
		}
	}
	for i, want := range cells {
		if want.stamp <= since {
			want = cell{}
		}
		if !ok || got.cells[i] != want {
			w.t.Fatalf("the excerpt since %d has %v at block %d, want %v; read: %v", since, got.cells[i], cellStarts[i], want, ok)
		}
	}
}

func (w *world) verifyRead(v View, cells []cell) {
	first, count := Block(w.rng.IntN(130)), Block(1+w.rng.IntN(10))
	got, want := bytes.Repeat([]byte{1}, int(count)*BlockSize), []byte{}
	cached := bytes.Clone(got)
	cachedNewest, hit := v.ReadCached(first, cached)
	newest, err := v.Read(first, got)
	if hit && (err != nil || cachedNewest != newest || !bytes.Equal(cached, got)) {
		w.t.Fatalf("the cached read of %d blocks from %d differs from the plain one, which returned %v", count, first, err)
	}
	var wantNewest Seq
	for i, c := range cells[first : first+count] {
		wantNewest = max(wantNewest, c.stamp)
		switch b := first + Block(i); c.kind {
		case Data:
			want = append(want, content(b, c.stamp)...)
		case Zero:
			want = append(want, make([]byte, BlockSize)...)
		default:
			if u := (*UnfetchedError)(nil); !errors.As(err, &u) || u.Block != b {
				w.t.Fatalf("read of unfetched block %d: %v", b, err)
			}
			return
		}
	}
	if err != nil || newest != wantNewest || !bytes.Equal(got, want) {
		w.t.Fatalf("read of %d blocks from %d: %v, stamp %d for %d, or the wrong data", count, first, err, newest, wantNewest)
	}
}

func eachSeed(t *testing.T, count uint64, test func(t *testing.T, seed uint64)) {
	for seed := range count {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			t.Parallel()
			test(t, seed)
		})
	}
}

func TestLogMatchesModel(t *testing.T) {
	eachSeed(t, *seeds, func(t *testing.T, seed uint64) {
		w := newWorld(t, seed)
		w.faults = seed%2 == 1
		for range 12 {
			failed := w.run(w.rng.IntN(60))
			if !failed {
				w.verify()
				w.disk.CrashAfter(w.rng.IntN(300))
				failed = w.run(w.rng.IntN(30))
			}
			w.restart(failed)
		}
		w.disk.SetCapacity(worldCapacity)
		rest(t, w.log)
		w.verify()

		// Whatever happened, dropping everything gives everything back.
		for _, pin := range w.log.Pins() {
			check(t, w.log.Append(batch(Record{Kind: Unpin, Pin: pin})))
		}
		check(t, w.log.Append(batch(zero(0, Blocks, 1))))
		rest(t, w.log)
		if s := w.log.Stats(); s.LiveBytes != 0 || s.DiskBytes > 128<<10 {
			t.Fatalf("an empty log takes %+v", s)
		}
	})
}

func TestCrashAtEveryStep(t *testing.T) {
	eachSeed(t, max(1, *seeds/12), func(t *testing.T, seed uint64) {
		for ops, failed := 0, true; failed; ops++ {
			w := newWorld(t, seed)
			w.disk.CrashAfter(ops)
			failed = w.run(30)
			w.rng = seeded(uint64(ops))
			w.restart(failed)
		}
	})
}

func TestSeedReplays(t *testing.T) {
	outcome := func() string {
		w := newWorld(t, 1)
		w.faults = true
		for range 4 {
			w.disk.CrashAfter(300)
			w.restart(w.run(60))
		}
		files, err := w.disk.List("pool/v")
		return fmt.Sprint(files, err, w.now(), w.rng.Uint64())
	}
	if first, second := outcome(), outcome(); first != second {
		t.Fatalf("one seed gave\n%s and\n%s", first, second)
	}
}
