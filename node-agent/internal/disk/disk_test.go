package disk_test

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/disk"
	"github.com/godwit-storage/godwit/node-agent/internal/disk/memdisk"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestRealAndFakeAgree(t *testing.T) {
	for name, fs := range map[string]disk.FS{"os": disk.OS, "memdisk": memdisk.New(0)} {
		t.Run(name, func(t *testing.T) {
			dir := filepath.Join(t.TempDir(), "a", "b")
			one, two := filepath.Join(dir, "one"), filepath.Join(dir, "two")
			check(t, fs.MkdirAll(dir))
			f, err := fs.Create(one)
			check(t, err)

			var buffers [][]byte // More than one system call takes, and some empty.
			for i := range 3000 {
				buffers = append(buffers, bytes.Repeat([]byte{byte(i)}, i%7))
			}
			want := slices.Concat(make([]byte, 5), slices.Concat(buffers...))
			if n, err := f.WriteVectorAt(buffers, 5); err != nil || n != len(want)-5 {
				t.Fatalf("wrote %d bytes: %v", n, err)
			}
			check(t, errors.Join(f.Truncate(8000), f.Allocate(20000), f.Sync(), f.DropCache()))
			want = append(want[:8000], make([]byte, 12000)...)
			if n, err := f.ReadAt(make([]byte, 10), 19995); n != 5 || !errors.Is(err, io.EOF) {
				t.Fatalf("read %d bytes at the end: %v", n, err)
			}
			if f.ReadCached([][]byte{make([]byte, 10)}, 19995) || !errors.Is(f.ReadVectorAt([][]byte{make([]byte, 4), make([]byte, 4)}, 19995), io.EOF) {
				t.Fatal("a read past the end succeeded")
			}
			parts := make([]byte, 3000)
			if err := f.ReadVectorAt(slices.Collect(slices.Chunk(parts, 2)), 5000); err != nil || !bytes.Equal(parts, want[5000:8000]) {
				t.Fatalf("read other bytes into several buffers (%v)", err)
			}
			if cached := make([]byte, 100); f.ReadCached([][]byte{cached[:1], cached[1:]}, 5000) && !bytes.Equal(cached, want[5000:5100]) {
				t.Fatal("the cache has other bytes")
			}
			check(t, errors.Join(f.Close(), fs.Rename(one, two), disk.WriteAtomic(fs, one, nil)))

			if got, err := disk.ReadFile(fs, two); err != nil || !bytes.Equal(got, want) {
				t.Fatalf("read other bytes than were written (%v)", err)
			}
			if got, err := disk.ReadFile(fs, one); err != nil || len(got) > 0 {
				t.Fatalf("an empty file has %q (%v)", got, err)
			}
			if got, err := fs.List(dir); err != nil || !slices.Equal(got, []disk.Entry{{Name: "one"}, {Name: "two", Size: 20000}}) {
				t.Fatalf("listed %v (%v)", got, err)
			}
			if total, free, err := fs.Space(dir); err != nil || free <= 0 || free > total {
				t.Fatalf("%d of %d bytes are free (%v)", free, total, err)
			}
			check(t, errors.Join(fs.Remove(one), fs.RemoveAll(dir), fs.RemoveAll(dir)))
			_, openErr := fs.Open(two)
			_, listErr := fs.List(dir)
			for _, err := range []error{openErr, listErr, fs.Remove(one), fs.Rename(two, one)} {
				if !errors.Is(err, disk.ErrNotExist) {
					t.Fatalf("got %v for a missing file", err)
				}
			}
		})
	}
}

func TestWriteAtomicLeavesOldOrNew(t *testing.T) {
	before, after := bytes.Repeat([]byte("o"), 5000), bytes.Repeat([]byte("n"), 9000)
	for seed := range uint64(400) {
		d := memdisk.New(0)
		check(t, disk.WriteAtomic(d, "f", before))
		d.CrashAfter(int(seed % 8))
		done := disk.WriteAtomic(d, "f", after) == nil
		got, err := disk.ReadFile(d.PowerCut(rand.New(rand.NewPCG(seed, 0))), "f")
		if err != nil || !bytes.Equal(got, after) && (done || !bytes.Equal(got, before)) {
			t.Fatalf("seed %d left %d other bytes (%v)", seed, len(got), err)
		}
	}
}
