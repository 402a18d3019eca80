package blocklog

import (
	"testing"
	"time"
)

// fill writes new blocks until the pool is full, and returns how many.
func fill(t *testing.T, logs ...*Log) (blocks Block) {
	for ; admit(t, logs...); blocks += 8 {
		check(t, logs[0].Append(batch(data(blocks, 8, 1))))
	}
	return blocks
}

// overwrite writes single blocks of the first so many, at random.
func overwrite(t *testing.T, blocks, writes Block, logs ...*Log) {
	rng := seeded(1)
	for ; writes > 0; writes -= min(writes, 8) {
		b := &Batch{}
		for range 8 {
			b.Records = append(b.Records, data(Block(rng.Uint64N(uint64(blocks))), 1, 1))
		}
		if !admit(t, logs...) {
			t.Fatalf("the pool is full, with %+v", logs[0].Stats())
		}
		check(t, logs[0].Append(b))
	}
}

func TestRestBoundsSpaceAfterOverwrites(t *testing.T) {
	const blocks = 512
	for _, o := range []Options{{}, {SegmentBytes: 128 << 10, TailBytes: 256 << 10}} {
		r := newRig(t, 0, PoolOptions{}, o)
		r.add(data(0, blocks, 1))
		overwrite(t, blocks, 10*blocks, r.Log)
		r.rest()
		s := r.Stats()
		if s.LiveBytes != blocks*BlockSize || s.DiskBytes > s.LiveBytes*5/4 || s.TailBytes != 0 {
			t.Fatalf("after a rest: %+v", s)
		}
		wantData(t, r.Head(), 0, blocks, 1)

		check(t, r.reopen(r.disk.Kill()))
		check(t, r.Close())
		if _, used, _ := r.pool.Usage(); used != s.DiskBytes {
			t.Fatalf("the pool counts %d bytes for a closed log of %d", used, s.DiskBytes)
		}
	}
}

func TestOverwritesGoOnInANearlyFullPool(t *testing.T) {
	const capacity, blocks = 4 * mib, 3 * mib / BlockSize
	r := newRig(t, 0, PoolOptions{Capacity: capacity}, Options{})
	r.add(data(0, blocks/2, 1))
	for b := Block(blocks / 2); b < blocks; b += 8 {
		r.add(data(b, 8, 1))
	}
	for range 30 {
		overwrite(t, blocks, blocks/16, r.Log)
		if _, used, _ := r.pool.Usage(); used > capacity+2*mib { // The first segment is oversized.
			t.Fatalf("%d bytes are used of %d", used, capacity)
		}
	}
	wantData(t, r.Head(), 0, blocks, 1)
}

func TestPressureRisesSmoothly(t *testing.T) {
	r := newRig(t, 0, PoolOptions{}, Options{TailBytes: 128 << 10})
	var last time.Duration
	for p := r.Pressure(); !p.Wait; p = r.Pressure() {
		if p.Full || p.Delay < last || p.Delay > last+maxDelay/10 {
			t.Fatalf("pressure went from a delay of %v to %+v", last, p)
		}
		last = p.Delay
		r.add(data(0, 1, 1))
	}
	if admit(t, r.Log); last < maxDelay/2 || r.Pressure() != (Pressure{}) {
		t.Fatalf("the delay reached %v, and after maintenance there is %+v", last, r.Pressure())
	}
}

func TestNeighboursGarbageMeansWait(t *testing.T) {
	r := newRig(t, 0, PoolOptions{Capacity: 4 * mib}, Options{})
	neighbour, err := r.pool.Create("w", Options{}, nil)
	check(t, err)
	blocks := fill(t, neighbour)
	if p := r.Pressure(); !p.Full || blocks*BlockSize < 3*mib {
		t.Fatalf("after %d blocks the pressure is %+v", blocks, p)
	}
	r.add(data(0, 8, 1)) // A backup takes what its primary admitted.

	check(t, neighbour.Append(batch(Record{Kind: Pin, Pin: 1}, zero(0, Blocks, 2))))
	if s := neighbour.Stats(); admit(t, r.Log, neighbour) || s.PinnedBytes != s.LiveBytes {
		t.Fatalf("pinned blocks were taken for garbage: %+v", s)
	}
	check(t, neighbour.Append(batch(Record{Kind: Unpin, Pin: 1})))
	if got := fill(t, r.Log, neighbour); got < blocks*9/10 {
		t.Fatalf("%d blocks fit where %d did", got, blocks)
	}
}

func TestFullFileSystem(t *testing.T) {
	const capacity, blocks = 16 * mib, 1024
	r := newRig(t, capacity, PoolOptions{}, Options{})
	neighbour, err := r.pool.Create("w", Options{}, nil)
	check(t, err)
	check(t, neighbour.Close())
	for b := Block(0); b < blocks; b += 8 {
		r.add(data(b, 8, 1))
	}
	r.disk.SetCapacity(0)
	wantError(t, r.Append(batch(data(0, 8, 2))), ErrNoSpace)
	if admit(t, r.Log) {
		t.Fatal("a full file system admits data")
	}

	check(t, r.reopen(r.disk.Kill()))
	wantData(t, r.Head(), 0, blocks, 1)
	check(t, r.pool.Remove("w"))
	r.disk.SetCapacity(0)
	for b := Block(0); b < blocks; b += 8 { // No file dies, so only compaction can free this.
		check(t, r.Append(&Batch{Records: []Record{zero(b+1, 7, 2)}, Notes: []Note{{"n", content(0, 0)[:100]}}}))
	}
	check(t, r.Sync())
	wantError(t, r.Append(batch(data(0, 8, 2))), ErrNoSpace) // What the ballast gave up is not for data.
	if !admit(t, r.Log) {
		t.Fatalf("a discard made no room: %+v", r.Stats())
	}
	r.add(data(1, 7, 1))
	wantData(t, r.Head(), 0, 9, 1)
	if s := &r.pool.space; s.ballast.Load() != s.fullBallast {
		t.Fatalf("the ballast has %d of its %d bytes", s.ballast.Load(), s.fullBallast)
	}
}

func TestMaintenanceRestsWithoutSpaceAndResumes(t *testing.T) {
	r := newRig(t, 16*mib, PoolOptions{}, Options{TailBytes: 1})
	r.add(data(0, 8, 1))
	check(t, r.disk.Remove("pool/"+ballastName))
	r.disk.SetCapacity(0)
	if admit(t, r.Log) || r.NeedsMaintenance(true) {
		t.Fatal("with no space at all, the log is not full or wants maintenance")
	}
	r.disk.SetCapacity(16 * mib)
	if !admit(t, r.Log) || r.Stats().TailBytes != 0 {
		t.Fatalf("with space again: %+v", r.Stats())
	}
	audit(t, r.Log)
}
