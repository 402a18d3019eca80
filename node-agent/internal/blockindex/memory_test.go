package blockindex

import (
	"context"
	"encoding/binary"
	"log/slog"
	"os"
	"runtime"
	"runtime/debug"
	"testing"

	"github.com/godwit-storage/godwit/internal/diskimage"
	"github.com/godwit-storage/godwit/node-agent/internal/fingerprint"
)

// numbered is an image of that size in which no two blocks are alike.
type numbered int64

func (n numbered) Size() int64 { return int64(n) }

func (n numbered) NextData(_ context.Context, offset int64) (int64, error) { return offset, nil }

func (n numbered) Read(_ context.Context, offset int64, p []byte) error {
	clear(p)
	for at := 0; at < len(p); at += blockSize {
		binary.BigEndian.PutUint64(p[at:], uint64(offset)+uint64(at)+1)
	}
	return nil
}

func heldBytes() float64 {
	debug.FreeOSMemory()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return float64(m.HeapSys - m.HeapReleased)
}

// BenchmarkMemory reports what the index of 1 TiB holds: idle, and once searches
// have filled its cache. One zone is really indexed. The other files are links to
// its file, which the index cannot tell. hack/bench-migrate reads the figures.
func BenchmarkMemory(b *testing.B) {
	const zones = 1 << 40 / zoneBytes
	ctx, pool, image := b.Context(), &roomyPool{}, on("a", "prod", "db")
	options := Options{Node: "a", Dir: b.TempDir(), Log: slog.New(slog.DiscardHandler)}
	before := heldBytes()
	s := New(options)
	s.pace = hasty
	s.adopt(ctx, pool, Catalog{Images: []Image{image}})
	sh := s.shelves[image.Key]
	_, err := s.update(ctx, sh, state{image: numbered(zoneBytes), since: func([]byte) diskimage.Changes { return nil }})
	must(b, err)
	for number := int64(1); number < zones; number++ {
		must(b, os.Link(sh.path(0), sh.path(number)))
	}
	sh.close()

	s = New(options)
	s.adopt(ctx, pool, Catalog{Images: []Image{image}})
	s.shelves[image.Key].serve(numbered(zones * zoneBytes))
	idle, library := heldBytes()-before, s.Library("hq", "prod")
	// Prints that are nowhere take every table's hooks through the cache.
	const searches, batch = 32, 4096
	for b.Loop() {
		for seed := range byte(searches) {
			prints, random := make([]fingerprint.Print, batch), noise(seed, batch*printBytes)
			for i := range prints {
				prints[i] = fingerprint.Print(random[i*printBytes:])
			}
			library.Find(ctx, prints)
		}
	}
	b.ReportMetric(idle/mib, "idle-MiB")
	b.ReportMetric((heldBytes()-before)/mib, "searched-MiB")
	b.ReportMetric(float64(pool.charged.Load())/mib, "disk-MiB")
	b.ReportMetric(float64(b.N*searches*batch*unitSize/mib)/b.Elapsed().Seconds(), "lookup-MiB/s")

	unit := make([]byte, unitSize)
	must(b, numbered(0).Read(ctx, 5*mib, unit))
	if place := library.Find(ctx, printsOf(unit))[0]; place.Image == 0 || place.Offset != 5*mib {
		b.Fatalf("a block that is there is at %+v", place)
	}
}
