package blocklog

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"path"
	"strings"
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/disk"
	"github.com/godwit-storage/godwit/node-agent/internal/disk/memdisk"
)

const mib = 1 << 20

func seeded(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 0)) }

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

// content returns the data that the tests store in a block with a stamp.
func content(b Block, stamp Seq) []byte {
	unit := le.AppendUint64(le.AppendUint64([]byte("godwit test data"), uint64(b)), uint64(stamp))
	return bytes.Repeat(unit, BlockSize/len(unit))
}

func data(first, count Block, stamp Seq) Record {
	r := Record{Kind: Data, Block: first, Count: count, Stamp: stamp, Data: make([]byte, 0, count*BlockSize)}
	for b := first; b < first+count; b++ {
		block := content(b, stamp)
		r.Data, r.Sums = append(r.Data, block...), append(r.Sums, Checksum(b, block))
	}
	return r
}

func zero(first, count Block, stamp Seq) Record {
	return Record{Kind: Zero, Block: first, Count: count, Stamp: stamp}
}

func batch(records ...Record) *Batch { return &Batch{Records: records} }

// rig is one log named "v" on a memdisk.
type rig struct {
	*Log
	t           testing.TB
	disk        *memdisk.Disk
	poolOptions PoolOptions
	options     Options
}

func newRig(t testing.TB, capacity int64, po PoolOptions, o Options) *rig {
	t.Helper()
	r := &rig{t: t, disk: memdisk.New(capacity), poolOptions: po, options: o}
	pool, err := NewPool(r.disk, "pool", po)
	check(t, err)
	r.Log, err = pool.Create("v", o, nil)
	check(t, err)
	return r
}

func plainRig(t testing.TB) *rig { return newRig(t, 0, PoolOptions{}, Options{}) }

// reopen starts a new process on a disk.
func (r *rig) reopen(d *memdisk.Disk) error {
	r.disk = d
	pool, err := NewPool(d, "pool", r.poolOptions)
	if err == nil {
		r.Log, err = pool.Open("v", r.options)
	}
	return err
}

func (r *rig) add(records ...Record) {
	r.t.Helper()
	check(r.t, r.Append(batch(records...)))
}

func (r *rig) rest() {
	r.t.Helper()
	rest(r.t, r.Log)
	audit(r.t, r.Log)
}

func rest(t testing.TB, l *Log) {
	t.Helper()
	for steps := 0; l.NeedsMaintenance(true); steps++ {
		if err := l.Maintain(true); !errors.Is(err, ErrNoSpace) {
			check(t, err)
		}
		if steps > 100_000 {
			t.Fatal("maintenance does not end")
		}
	}
}

// admit maintains the logs until the first takes data, and returns false if it is full.
func admit(t testing.TB, logs ...*Log) bool {
	t.Helper()
	for logs[0].Pressure().Wait {
		progress := false
		for _, l := range logs {
			if l.NeedsMaintenance(false) {
				if err := l.Maintain(false); !errors.Is(err, ErrNoSpace) {
					check(t, err)
				}
				progress = true
			}
		}
		if !progress {
			t.Fatal("writers wait, but no log needs maintenance")
		}
	}
	return !logs[0].Pressure().Full
}

func wantData(t testing.TB, v View, first, count Block, stamp Seq) {
	t.Helper()
	got := make([]byte, count*BlockSize)
	newest, err := v.Read(first, got)
	check(t, err)
	if newest != stamp || !bytes.Equal(got, data(first, count, stamp).Data) {
		t.Fatalf("%d blocks from %d, with stamp %d, are not those written with stamp %d", count, first, newest, stamp)
	}
}

func wantCorrupt(t testing.TB, v View, b Block, stamp Seq) {
	t.Helper()
	got := bytes.Repeat([]byte{1}, BlockSize)
	_, err := v.Read(b, got)
	if bad := (*CorruptError)(nil); !errors.As(err, &bad) || *bad != (CorruptError{b, stamp}) || !errors.Is(err, ErrCorrupt) {
		t.Fatalf("read of block %d: %v, want it corrupt with stamp %d", b, err, stamp)
	}
	if !bytes.Equal(got, make([]byte, BlockSize)) {
		t.Fatal("a read returned bad bytes")
	}
	if _, ok := v.ReadCached(b, got); ok {
		t.Fatalf("a cached read of block %d succeeded", b)
	}
}

// wantDamaged requires damage to the log's own structures.
func wantDamaged(t testing.TB, err error) {
	t.Helper()
	if bad := (*CorruptError)(nil); !errors.Is(err, ErrCorrupt) || errors.As(err, &bad) {
		t.Fatalf("got error %v, want ErrCorrupt for more than a block", err)
	}
}

// filesOf returns the contents of the files of the log "v", by path.
func filesOf(t testing.TB, fs disk.FS) map[string]string {
	t.Helper()
	const dir = "pool/v"
	entries, err := fs.List(dir)
	check(t, err)
	files := map[string]string{}
	for _, e := range entries {
		b, err := disk.ReadFile(fs, path.Join(dir, e.Name))
		check(t, err)
		files[path.Join(dir, e.Name)] = string(b)
	}
	return files
}

// audit counts afresh what the log counts as it goes. Files are removed on the
// word of those counts.
func audit(t testing.TB, l *Log) {
	t.Helper()
	l.mu.RLock()
	defer l.mu.RUnlock()
	live, dirty := map[uint32]int64{}, int64(0)
	var count func(e entry, level int)
	count = func(e entry, level int) {
		switch {
		case e.kind == Data:
			live[e.file] += BlockSize
			return
		case e.kind != branch:
			return
		case e.isPage():
			live[e.file] += int64(e.pageBytes)
		default:
			dirty++
		}
		n, err := l.blocks.load(e, level, loadLocked)
		check(t, err)
		for i := range n.entries {
			if n.entries[i].stamp > e.stamp {
				t.Fatalf("stamp %d lies below a branch with stamp %d", n.entries[i].stamp, e.stamp)
			}
			if n.entries[i].kind != absent {
				count(n.entries[i], level-1)
			}
		}
	}
	for _, y := range l.blocks.layers {
		count(y.root, rootLevel)
	}
	for _, s := range l.blocks.trash {
		count(s.entry, s.level)
	}
	var sums totals
	for _, f := range l.files.sorted() {
		if f.live != live[f.number] || f.live > f.size {
			t.Fatalf("file %+v really has %d live bytes", f.fileState, live[f.number])
		}
		delete(live, f.number)
		sums.add(f, 1)
	}
	if len(live) > 0 || sums != l.files.totals || dirty != l.blocks.dirty {
		t.Fatalf("missing files %v, totals %+v for %+v, %d dirty for %d", live, l.files.totals, sums, l.blocks.dirty, dirty)
	}
}

// hookedFS calls a function before each write of maintenance, which holds no
// lock then that an append needs. That interleaves the two reproducibly.
type hookedFS struct {
	disk.FS
	hook func()
}

type hookedFile struct {
	disk.File
	hook func()
}

func (h hookedFS) Rename(from, to string) error {
	h.hook()
	return h.FS.Rename(from, to)
}

func (h hookedFS) Open(name string) (disk.File, error) {
	f, err := h.FS.Open(name)
	if err == nil && (strings.HasSuffix(name, ".map") || strings.HasSuffix(name, ".pack")) {
		return &hookedFile{f, h.hook}, nil
	}
	return f, err
}

func (h *hookedFile) WriteVectorAt(buffers [][]byte, offset int64) (int, error) {
	h.hook()
	return h.File.WriteVectorAt(buffers, offset)
}
