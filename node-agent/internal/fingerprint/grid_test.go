package fingerprint

import (
	"context"
	"encoding/binary"
	"slices"
	"testing"
)

// front is the start of a disk of 1 GiB.
type front []byte

func (f front) Size() int64 { return 1 << 30 }

func (f front) NextData(_ context.Context, offset int64) (int64, error) { return offset, nil }

func (f front) Read(_ context.Context, offset int64, p []byte) error {
	clear(p[copy(p, f[min(offset, int64(len(f))):]):])
	return nil
}

// withRecord adds a boot record.
func (f front) withRecord(sector int, entries ...bootEntry) front {
	f = append(f, make(front, max(0, (sector+1)*SectorSize-len(f)))...)
	record := f[sector*SectorSize:]
	record[510], record[511] = 0x55, 0xaa
	for i, e := range entries {
		record[446+16*i+4] = e.kind
		binary.LittleEndian.PutUint32(record[446+16*i+8:], uint32(e.first))
	}
	return f
}

func guidTable(starts ...uint64) front {
	f := make(front, 2*SectorSize+128*len(starts)).withRecord(0, bootEntry{0xee, 1})
	copy(f[SectorSize:], "EFI PART")
	binary.LittleEndian.PutUint64(f[SectorSize+72:], 2)
	binary.LittleEndian.PutUint32(f[SectorSize+80:], 128)
	binary.LittleEndian.PutUint32(f[SectorSize+84:], 128)
	for i, start := range starts {
		f[2*SectorSize+128*i] = 1
		binary.LittleEndian.PutUint64(f[2*SectorSize+128*i+32:], start)
	}
	return f
}

var disks = map[string]struct {
	front   front
	sectors []int64
}{
	"blank":        {},
	"aligned":      {front: front{}.withRecord(0, bootEntry{0x83, 2048})},
	"past the end": {front: front{}.withRecord(0, bootEntry{0x83, 1<<32 - 1})},
	"old":          {front{}.withRecord(0, bootEntry{0x83, 4096}, bootEntry{0x83, 63}, bootEntry{0x82, 127}), []int64{63, 4096}},
	"logical": {
		front{}.withRecord(0, bootEntry{0x05, 8}).withRecord(8, bootEntry{0x83, 3}, bootEntry{0x05, 20}).withRecord(28, bootEntry{0x83, 5}),
		[]int64{11, 33},
	},
	"circular": {
		front{}.withRecord(0, bootEntry{0x0f, 8}).withRecord(8, bootEntry{0x83, 3}, bootEntry{0x05, 20}).withRecord(28, bootEntry{0x05, 0}),
		[]int64{11},
	},
	"GPT": {guidTable(34, 2048, 1<<63), []int64{34, 2048}},
}

func TestGridOf(t *testing.T) {
	for name, d := range disks {
		var want Grid
		for _, sector := range d.sectors {
			want = append(want, sector*SectorSize)
		}
		if got := GridOf(t.Context(), d.front); !slices.Equal(got, want) {
			t.Errorf("%s: %v; want %v", name, got, want)
		}
	}
}

func FuzzGridOf(f *testing.F) {
	for _, d := range disks {
		f.Add([]byte(d.front))
	}
	f.Fuzz(func(t *testing.T, disk []byte) {
		g := GridOf(t.Context(), front(disk))
		for i, start := range g {
			if i > 0 && start <= g[i-1] || start >= 1<<30 || g.Start(start) != start || g.End(start-1) != start {
				t.Fatalf("the grid %v does not begin anew at %d", g, start)
			}
		}
	})
}
