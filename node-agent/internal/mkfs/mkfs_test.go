package mkfs

import (
	"bytes"
	"errors"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"github.com/godwit-storage/godwit/internal/testenv"
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
)

var errInjected = errors.New("injected")

// volume is a sparse disk in memory.
type volume struct {
	size   int64
	blocks map[int64][]byte
	// fails is asked before each request.
	fails func(*blockio.Request) bool
}

func newVolume(size int64) *volume {
	return &volume{size, map[int64][]byte{}, func(*blockio.Request) bool { return false }}
}

func (v *volume) Size() int64 { return v.size }
func (v *volume) Close()      {}

func (v *volume) Submit(r *blockio.Request) {
	if v.fails(r) {
		r.Done(r, errInjected)
		return
	}
	if r.Op == blockio.Read {
		r.Data = buffer.Get(int(r.Length))
		clear(r.Data.B)
	}
	for at := int64(0); at < r.Length; at += blockBytes {
		switch block := v.blocks[r.Offset+at]; r.Op {
		case blockio.Read:
			copy(r.Data.B[at:], block)
		case blockio.Write:
			v.blocks[r.Offset+at] = bytes.Clone(r.Data.B[at : at+blockBytes])
		case blockio.Zero:
			delete(v.blocks, r.Offset+at)
		case blockio.Status:
			r.Extents = append(r.Extents, blockio.Extent{Length: min(blockBytes, r.Length-at), Hole: block == nil})
		}
	}
	r.Done(r, nil)
}

func (v *volume) save(t *testing.T) string {
	file, err := os.Create(filepath.Join(t.TempDir(), "image"))
	for offset, block := range v.blocks {
		_, writeErr := file.WriteAt(block, offset)
		err = errors.Join(err, writeErr)
	}
	if err := errors.Join(err, file.Truncate(v.size), file.Close()); err != nil {
		t.Fatal(err)
	}
	return file.Name()
}

func TestAFormatThatIsInterruptedAnywhereFinishes(t *testing.T) {
	for fsType, test := range map[string]struct {
		size          int64
		debianPackage string
		check         []string
	}{
		"ext4": {10<<20 + 512, "e2fsprogs", []string{"e2fsck", "-fn"}},
		"xfs":  {300 << 20, "xfsprogs", []string{"xfs_repair", "-fn"}},
	} {
		t.Run(fsType, func(t *testing.T) {
			t.Setenv("PATH", filepath.Dir(testenv.Tool(t, "mkfs."+fsType, test.debianPackage)))
			// Each attempt gets one step further than the last, on what that left.
			v := newVolume(test.size)
			for allowed := 0; ; allowed++ {
				steps := 0
				v.fails = func(r *blockio.Request) bool {
					if r.Op.Changes() {
						steps++
					}
					return steps > allowed
				}
				if err := Ensure(t.Context(), v, fsType, t.TempDir()); err == nil {
					break
				} else if !errors.Is(err, errInjected) || identify(v.blocks[0]) != "" {
					t.Fatalf("after %d changes: %v, and the volume looks like %q", allowed, err, identify(v.blocks[0]))
				}
			}
			if output, err := exec.Command(test.check[0], test.check[1], v.save(t)).CombinedOutput(); err != nil {
				t.Fatalf("%v: %s", err, output)
			}
			v.fails = func(r *blockio.Request) bool { return r.Op.Changes() }
			if err := Ensure(t.Context(), v, fsType, t.TempDir()); err != nil {
				t.Fatalf("formatted again: %v", err)
			}
		})
	}
}

func TestDataAndUnreadableVolumesAreLeftAlone(t *testing.T) {
	const size = 16 << 20
	zeros := make([]byte, blockBytes)
	data := append(slices.Clone(zeros[1:]), 1)
	for name, test := range map[string]struct {
		blocks map[int64][]byte
		fails  func(*blockio.Request) bool
		want   error
	}{
		"first block":        {blocks: map[int64][]byte{0: data}, want: ErrHasData},
		"last byte":          {blocks: map[int64][]byte{0: zeros, size - blockBytes: data}, want: ErrHasData},
		"overwritten marker": {blocks: map[int64][]byte{0: append(slices.Clone(marker[:blockBytes-1]), 1)}, want: ErrHasData},
		"other file system":  {blocks: map[int64][]byte{0: append([]byte("XFSB"), zeros[4:]...)}, want: ErrHasData},
		"bad block":          {map[int64][]byte{1 << 20: zeros}, func(r *blockio.Request) bool { return r.Op == blockio.Read && r.Offset > 0 }, errInjected},
		"no map":             {nil, func(r *blockio.Request) bool { return r.Op == blockio.Status }, errInjected},
	} {
		v := newVolume(size)
		maps.Copy(v.blocks, test.blocks)
		v.fails = func(r *blockio.Request) bool {
			if r.Op.Changes() {
				t.Errorf("%s: the volume was changed", name)
			}
			return test.fails != nil && test.fails(r)
		}
		if err := Ensure(t.Context(), v, "ext4", t.TempDir()); !errors.Is(err, test.want) {
			t.Errorf("%s: got %v, want %v", name, err, test.want)
		}
	}
}

func FuzzIdentify(f *testing.F) {
	f.Add([]byte("XFSB"))
	f.Add(marker)
	f.Fuzz(func(t *testing.T, first []byte) {
		if identify(first) != "" && (leadingZeros(first) == len(first) || bytes.Equal(first, marker)) {
			t.Error("a block that may be formatted over was taken for a file system")
		}
	})
}
