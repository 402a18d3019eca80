package memdisk

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/disk"
)

// withFile returns a disk whose durable file "f" holds a page of the letter o.
func withFile(t *testing.T) (*Disk, disk.File) {
	t.Helper()
	d := New(4 * pageSize)
	if err := disk.WriteAtomic(d, "f", letters('o', pageSize)); err != nil {
		t.Fatal(err)
	}
	f, err := d.Open("f")
	if err != nil {
		t.Fatal(err)
	}
	return d, f
}

func letters(c byte, n int) []byte { return bytes.Repeat([]byte{c}, n) }

func read(d *Disk) []byte {
	b, _ := disk.ReadFile(d, "f")
	return b
}

func TestPowerCutLosesAnythingUnsynced(t *testing.T) {
	cut := func(seed uint64) (contents []byte, named bool) {
		d, f := withFile(t)
		_, _ = f.WriteAt(letters('n', 2*pageSize), 0)
		_, _ = d.Create("g")
		d = d.Kill().PowerCut(rand.New(rand.NewPCG(seed, 0)))
		if err := f.Sync(); !errors.Is(err, ErrCrashed) {
			t.Fatalf("an old handle answers %v", err)
		}
		_, err := d.Open("g")
		return read(d), err == nil
	}
	seen := map[string]int{}
	for seed := range uint64(100) {
		got, named := cut(seed)
		if again, _ := cut(seed); !bytes.Equal(got, again) {
			t.Fatalf("seed %d does not replay", seed)
		}
		for outcome, happened := range map[string]bool{
			"all lost":         bytes.Equal(got, letters('o', pageSize)),
			"all kept":         bytes.Equal(got, letters('n', 2*pageSize)),
			"reordered":        bytes.Contains(got, []byte("on")),
			"size but no data": bytes.Contains(got, []byte{0}),
			"name lost":        !named,
			"name kept":        named,
		} {
			if happened {
				seen[outcome]++
			}
		}
	}
	if len(seen) != 6 {
		t.Fatalf("saw only %v", seen)
	}
}

func TestFailedSyncLosesPagesQuietly(t *testing.T) {
	d, f := withFile(t)
	_, _ = f.WriteAt([]byte("n"), 0)
	d.FailSyncs(true)
	failed := f.Sync()
	d.FailSyncs(false)
	if !errors.Is(failed, disk.ErrSync) || f.Sync() != nil || read(d)[0] != 'n' {
		t.Fatal("the loss shows too early, or the failure does not")
	}
	if f.DropCache() != nil || read(d)[0] != 'o' {
		t.Fatal("the loss does not show")
	}
}

func TestFullDiskWritesWhatFits(t *testing.T) {
	d, f := withFile(t)
	if n, err := f.WriteAt(letters('n', 9*pageSize), 100); n != 4*pageSize-100 || !errors.Is(err, disk.ErrNoSpace) {
		t.Fatalf("wrote %d bytes: %v", n, err)
	}
	d.SetCapacity(0)
	if err := d.Remove("f"); err != nil {
		t.Fatal(err)
	}
	if _, free, _ := d.Space("/"); free != 4*pageSize || d.Used() != 0 {
		t.Fatalf("%d bytes are free and %d used", free, d.Used())
	}
}

func TestCorruptionLasts(t *testing.T) {
	d, f := withFile(t)
	_, _ = f.WriteAt([]byte("abc-abc"), pageSize-2)
	if n := d.Corrupt([]byte("abc")); n != 2 || f.Sync() != nil || f.DropCache() != nil {
		t.Fatalf("found %d", n)
	}
	if got := string(read(d)[pageSize-2:]); got != "a\x9dc-a\x9dc" {
		t.Fatalf("got %q", got)
	}
}

func TestCrashAfter(t *testing.T) {
	d, f := withFile(t)
	d.CrashAfter(1)
	if first, second := f.Sync(), f.Sync(); first != nil || !errors.Is(second, ErrCrashed) || !d.Crashed() {
		t.Fatalf("got %v, then %v", first, second)
	}
}
