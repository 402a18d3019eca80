package blocklog

import (
	"runtime/debug"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/disk"
)

const benchBlocks = 256 * mib / BlockSize

func realLog(t testing.TB) *Log {
	pool, err := NewPool(disk.OS, t.TempDir(), PoolOptions{Capacity: 4 << 30})
	check(t, err)
	l, err := pool.Create("v", Options{}, nil)
	check(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

// writer appends batches as an owner would, sums and notes included.
type writer struct {
	log   *Log
	batch Batch
	stamp Seq
}

func newWriter(l *Log, records int, blocks Block) *writer {
	w := &writer{log: l, batch: Batch{Notes: []Note{{"position", make([]byte, 16)}, {"attachment", make([]byte, 16)}}}}
	for range records {
		w.batch.Records = append(w.batch.Records, data(0, blocks, 0))
	}
	return w
}

func (w *writer) write(t testing.TB, address func() Block) {
	for i := range w.batch.Records {
		r := &w.batch.Records[i]
		w.stamp++
		r.Block, r.Stamp = address(), w.stamp
		for j := range r.Sums {
			r.Sums[j] = Checksum(r.Block+Block(j), r.Data[j*BlockSize:][:BlockSize])
		}
	}
	for w.log.Pressure().Wait {
		check(t, w.log.Maintain(false))
	}
	if err := w.log.Append(&w.batch); err != nil {
		t.Fatal(err)
	}
}

func random(blocks uint64) func() Block {
	rng := seeded(1)
	return func() Block { return Block(rng.Uint64N(blocks)) }
}

func sequential() func() Block {
	var next Block
	return func() Block {
		next += 256
		return (next - 256) % benchBlocks
	}
}

func fullLog(b *testing.B) *Log {
	l := realLog(b)
	w, address := newWriter(l, 1, 256), sequential()
	for range benchBlocks / 256 {
		w.write(b, address)
	}
	rest(b, l)
	return l
}

func TestHotPathsDoNotAllocatePerBlock(t *testing.T) {
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("the race detector allocates")
	}
	l := realLog(t)
	notes, small, address, buf := newWriter(l, 0, 0), newWriter(l, 32, 1), random(256), make([]byte, mib)
	for _, c := range []struct {
		name string
		most float64
		run  func()
	}{
		{"notes", 0, func() { notes.write(t, nil) }},
		{"32 writes", 3, func() { small.write(t, address) }}, // The system call's vector.
		{"write and sync", 0, func() { notes.write(t, nil); check(t, l.Sync()) }},
		{"read of a block", 0, func() { _, _ = l.Head().Read(0, buf[:BlockSize]) }},
		{"scattered read", 16, func() { _, _ = l.Head().Read(0, buf) }}, // The vectors again.
	} {
		if got := testing.AllocsPerRun(50, c.run); got > c.most {
			t.Errorf("%s: %v allocations, want at most %v", c.name, got, c.most)
		}
	}
}

// BenchmarkWrite overwrites a full volume with maintenance running beside it.
func BenchmarkWrite(b *testing.B) {
	for _, c := range []struct {
		name    string
		records int
		blocks  Block
		address func() Block
		sync    bool
	}{
		{"Random4Kx32", 32, 1, random(benchBlocks), false},
		{"Sequential1M", 1, 256, sequential(), false},
		{"Random4KSync", 1, 1, random(benchBlocks), true},
	} {
		b.Run(c.name, func(b *testing.B) {
			l := fullLog(b)
			go func() {
				for l.Maintain(false) == nil {
					if !l.NeedsMaintenance(false) {
						time.Sleep(time.Millisecond)
					}
				}
			}()
			w := newWriter(l, c.records, c.blocks)
			b.SetBytes(int64(c.records) * int64(c.blocks) * BlockSize)
			b.ReportAllocs()
			for b.Loop() {
				if w.write(b, c.address); c.sync {
					check(b, l.Sync())
				}
			}
			b.ReportMetric(float64(l.Stats().CompactedBytes)/float64(int64(b.N*c.records)*int64(c.blocks)*BlockSize), "moved/written")
		})
	}
}

func BenchmarkRead(b *testing.B) {
	l := fullLog(b)
	for name, blocks := range map[string]uint64{"Random4K": 1, "Sequential1M": 256} {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(int64(blocks) * BlockSize)
			b.ReportAllocs()
			var seed atomic.Uint64
			b.RunParallel(func(pb *testing.PB) {
				rng, buf := seeded(seed.Add(1)), make([]byte, blocks*BlockSize)
				for pb.Next() {
					if _, err := l.Head().Read(Block(rng.Uint64N(benchBlocks/blocks)*blocks), buf); err != nil {
						b.Error(err)
					}
				}
			})
		})
	}
}

func BenchmarkOpen(b *testing.B) {
	l := fullLog(b)
	b.ReportAllocs()
	for b.Loop() {
		check(b, l.Close())
		var err error
		l, err = l.pool.Open("v", Options{})
		check(b, err)
	}
	check(b, l.Close())
}
