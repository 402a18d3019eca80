package blocklog

import (
	"errors"
	"hash/crc32"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/disk"
	"github.com/godwit-storage/godwit/node-agent/internal/disk/memdisk"
)

func TestChecksumIsCRC32COfAddressAndData(t *testing.T) {
	block := content(1, 1)
	want := crc32.Checksum(append(le.AppendUint64(nil, 1<<33+5), block...), crc32.MakeTable(crc32.Castagnoli))
	if got := Checksum(1<<33+5, block); got != want {
		t.Fatalf("got %#x, want %#x", got, want)
	}
}

func TestBadRequestsChangeNothing(t *testing.T) {
	r := plainRig(t)
	r.add(data(0, 1, 7), Record{Kind: Pin, Pin: 1}, Record{Kind: Pin, Pin: 2})
	short := data(0, 2, 8)
	short.Sums = short.Sums[:1]
	for _, bad := range []Record{
		{}, {Kind: repair}, {Kind: branch}, short, zero(Blocks, 1, 8), zero(1, ^Block(0), 8),
		{Kind: Pin, Pin: 1}, {Kind: Revert, Pin: 1}, {Kind: Revert, Pin: 3},
	} {
		wantError(t, r.Append(batch(zero(0, 1, 8), bad)), ErrInvalid)
	}
	wantError(t, r.Append(&Batch{Notes: []Note{{"big", make([]byte, MaxBatchBytes)}}}), ErrInvalid)
	_, oddErr := r.Head().Read(0, make([]byte, 512))
	_, pastErr := r.Head().Read(Blocks, make([]byte, BlockSize))
	_, _, backwardsErr := r.Head().Extents(2, 1, 1)
	_, _, _, unsortedErr := r.Head().Copy([]Extent{{Block: 5, Count: 2}, {Block: 6, Count: 1}}, 1)
	for _, err := range []error{oddErr, pastErr, backwardsErr, unsortedErr} {
		wantError(t, err, ErrInvalid)
	}
	wantError(t, r.Repair(0, 8, content(0, 7)), ErrMismatch)
	wantError(t, r.Repair(0, 7, content(0, 8)), ErrMismatch)
	wantError(t, r.Repair(1, 0, make([]byte, BlockSize)), ErrMismatch)
	wantData(t, r.Head(), 0, 1, 7)
}

func TestViewDiesWithItsPin(t *testing.T) {
	r := plainRig(t)
	r.add(Record{Kind: Pin, Pin: 1})
	v, err := r.At(1)
	check(t, err)
	r.add(Record{Kind: Revert, Pin: 1}, data(0, 1, 7), Record{Kind: Pin, Pin: 1}, Record{Kind: Unpin, Pin: 9})
	_, err = v.Read(0, make([]byte, BlockSize))
	wantError(t, err, ErrNotExist)
	_, err = r.At(2)
	wantError(t, err, ErrNotExist)
}

func TestCorruptBlockStaysBadUntilRepaired(t *testing.T) {
	source, copied := plainRig(t), plainRig(t)
	source.add(data(0, 100, 7))
	source.disk.Corrupt(content(1, 7))
	source.add(zero(3, 97, 8), Record{Kind: Pin, Pin: 1}, Record{Kind: Unpin, Pin: 1})
	source.rest()
	source.add(Record{Kind: Pin, Pin: 1})
	if moved := source.Stats().CompactedBytes; moved != 3*BlockSize {
		t.Fatalf("compaction moved %d bytes, want three blocks", moved)
	}
	records, bad, next, err := source.Head().Copy([]Extent{{Count: 2}, {Block: 2, Count: 500}}, mib)
	if err != nil || next != Blocks || len(records) != 3 || !slices.Equal(bad, []CorruptError{{1, 7}}) {
		t.Fatalf("copy gave %d records, bad %v, next %d, error %v", len(records), bad, next, err)
	}
	copied.add(records...)
	check(t, copied.reopen(copied.disk.Kill())) // Unsynced, and yet no tear.
	for _, r := range []*rig{source, copied} {
		wantCorrupt(t, r.Head(), 1, 7)
		check(t, r.Repair(1, 7, content(1, 7)))
		wantData(t, r.Head(), 0, 3, 7)
	}
	pinned, err := source.At(1)
	check(t, err)
	wantData(t, pinned, 0, 3, 7)
}

func TestCompactionLeavesUnreadableBlocksInPlace(t *testing.T) {
	r := plainRig(t)
	r.add(data(0, 100, 7), zero(3, 97, 8))
	r.disk.FailReads(true)
	wantCorrupt(t, r.Head(), 1, 7)
	r.rest()
	r.disk.FailReads(false)
	check(t, r.reopen(r.disk.Kill()))
	wantData(t, r.Head(), 0, 3, 7)
}

func TestLargeOperationsDoLittleWork(t *testing.T) {
	r := newRig(t, 0, PoolOptions{CacheBytes: 1}, Options{})
	const stride, count = 1 << 20, 1500
	b := &Batch{}
	for i := range Block(count) {
		b.Records = append(b.Records, data(i*stride, 1, Seq(i+1)))
	}
	check(t, r.Append(b))
	r.rest()
	if overhead := r.Stats().DiskBytes - count*BlockSize; overhead > 150*count {
		t.Fatalf("%d sparse blocks cost %d bytes more", count, overhead)
	}
	if _, next, err := r.Head().Changed(0, Blocks, 0, 1<<20); err != nil || next == 0 || next == Blocks {
		t.Fatalf("a walk of everything stopped at %d (%v)", next, err)
	}

	check(t, r.reopen(r.disk.Kill()))
	r.disk.CrashAfter(40) // Far fewer operations than there are pages.
	extents, next, err := r.Head().Changed(0, Blocks, count-1, 10)
	if err != nil || next != Blocks || !slices.Equal(extents, []Extent{{(count - 1) * stride, 1, Data}}) {
		t.Fatalf("changed: %v up to %d (%v)", extents, next, err)
	}
	r.add(Record{Kind: Pin, Pin: 1}, zero(0, Blocks, 9000), Record{Kind: Revert, Pin: 1}, zero(1, Blocks-1, 9000))
	r.disk.CrashAfter(-1)
	r.rest()
	if s := r.Stats(); s.LiveBytes != BlockSize || s.DiskBytes > 64<<10 {
		t.Fatalf("one block takes %+v", s)
	}
}

func TestMemoryAndDescriptorsAreBounded(t *testing.T) {
	r := newRig(t, 0, PoolOptions{CacheBytes: 200 * nodeBytes, OpenFiles: 8}, Options{SegmentBytes: 64 << 10, TailBytes: 32 << 10})
	rng := seeded(1)
	for _, last := range []Kind{Unpin, Unpin, Revert} {
		r.add(Record{Kind: Pin, Pin: 1})
		for i := range 300 {
			admit(t, r.Log)
			r.add(data(Block(rng.IntN(1<<16)), 1, Seq(i)))
		}
		r.add(Record{Kind: last, Pin: 1})
		for r.NeedsMaintenance(true) {
			check(t, r.Maintain(true))
			if nodes, files := int64(len(r.pool.cache.nodes))+r.blocks.dirty, len(r.pool.handles.open); nodes > 500 || files > 8 {
				t.Fatalf("%d nodes are in memory and %d files open", nodes, files)
			}
		}
	}
	check(t, r.Close())
	if dirty, files := r.pool.cache.dirty.Load(), len(r.pool.handles.open); dirty != 0 || files != 0 {
		t.Fatalf("a closed log has %d dirty nodes and %d open files", dirty, files)
	}
}

func TestCreateAndRemoveAreAtomic(t *testing.T) {
	for ops, crashed := 0, true; crashed; ops++ {
		for seed := range uint64(8) {
			d, created, removed := memdisk.New(0), false, false
			d.CrashAfter(ops)
			_ = func() error {
				pool, err := NewPool(d, "pool", PoolOptions{})
				if err != nil {
					return err
				}
				l, err := pool.Create("v", Options{}, []Note{{"id", []byte("x")}})
				if err != nil {
					return err
				}
				if created = true; d.Crashed() {
					return nil
				}
				_ = l.Close()
				created = false
				err = pool.Remove("v")
				removed = err == nil
				return err
			}()
			crashed = d.Crashed()
			if seed%2 == 0 { // The next process starts to clean up, and loses power too.
				d = d.Kill()
				d.CrashAfter(int(seed) + 3)
				_, _ = NewPool(d, "pool", PoolOptions{})
			}
			r := &rig{t: t}
			err := r.reopen(d.PowerCut(seeded(seed)))
			switch {
			case errors.Is(err, ErrNotExist) && !created:
				if left, _ := r.disk.List("pool"); len(left) != 1 {
					t.Fatalf("a crash after %d operations left %v", ops, left)
				}
			case err != nil || removed || string(r.Note("id")) != "x":
				t.Fatalf("after %d operations (created %t, removed %t): %v", ops, created, removed, err)
			}
		}
	}
}

func TestPoolGuardsNames(t *testing.T) {
	r := plainRig(t)
	for _, name := range []string{"v", "", "..", ".ballast", "a/b"} { // The first is open.
		_, err := r.pool.Open(name, Options{})
		wantError(t, err, ErrInvalid)
		wantError(t, r.pool.Remove(name), ErrInvalid)
	}
	check(t, r.Close())
	check(t, r.Close())
	_, err := r.pool.Create("v", Options{}, nil)
	wantError(t, err, ErrExist)
	check(t, r.pool.Remove("v"))
	check(t, r.pool.Remove("v"))
	_, err = r.pool.Open("v", Options{})
	wantError(t, err, ErrNotExist)
}

// TestConcurrentUse has readers check that they see whole batches, in order,
// while compaction removes files under them, until Close interrupts them all.
func TestConcurrentUse(t *testing.T) {
	const groups, groupBlocks, batches = 40, 5, 1200
	pool, err := NewPool(disk.OS, t.TempDir(), PoolOptions{Capacity: 32 * mib, CacheBytes: 1, OpenFiles: 4})
	check(t, err)
	l, err := pool.Create("v", Options{SegmentBytes: 256 << 10, TailBytes: 512 << 10}, nil)
	check(t, err)
	start := func(group int) Block { return Block(group)*4096 + 62 }
	var stamps [groups]atomic.Uint64

	// The workers take turns from the writer, so that they cannot crowd it out.
	turns := make(chan struct{}, 64)
	var workers sync.WaitGroup
	work := func(step func() error) {
		workers.Go(func() {
			for {
				<-turns
				if err := step(); err != nil {
					if !errors.Is(err, ErrClosed) {
						t.Error(err)
					}
					return
				}
			}
		})
	}
	work(l.Sync)
	work(func() error { return l.Maintain(l.Stats().DiskBytes%2 == 0) })
	for seed := range uint64(2) {
		rng, got := seeded(seed), make([]byte, groupBlocks*BlockSize)
		work(func() error {
			group := rng.IntN(groups)
			least := Seq(stamps[group].Load())
			stamp, err := l.Head().Read(start(group), got)
			if err == nil && (stamp < least || stamp > 0 && !slices.Equal(got, data(start(group), groupBlocks, stamp).Data)) {
				t.Errorf("group %d has stamp %d after %d, or mixed data", group, stamp, least)
			}
			if err == nil {
				_, _, _, err = l.Head().Copy([]Extent{{Count: Blocks}}, 4*BlockSize)
			}
			return err
		})
	}

	rng := seeded(9)
	for stamp := Seq(1); stamp <= batches; stamp++ {
		for l.Pressure().Wait {
			check(t, l.Maintain(false))
		}
		group := rng.IntN(groups)
		b := batch(data(start(group), groupBlocks, stamp))
		if stamp%50 == 0 {
			b.Records = append(b.Records, Record{Kind: Pin, Pin: PinID(stamp)}, Record{Kind: Unpin, Pin: PinID(stamp - 100)})
		}
		b.Notes = []Note{{"last", content(0, stamp)[:32]}}
		check(t, l.Append(b))
		stamps[group].Store(uint64(stamp))
		for len(turns) < 4 {
			turns <- struct{}{}
		}
	}
	close(turns)
	check(t, l.Close())
	workers.Wait()

	l, err = pool.Open("v", Options{})
	check(t, err)
	for group := range groups {
		wantData(t, l.Head(), start(group), groupBlocks, Seq(stamps[group].Load()))
	}
	audit(t, l)
	check(t, l.Close())
}
