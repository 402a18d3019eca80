package blocklog

import (
	"maps"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/disk"
)

const firstSegment = "pool/v/00000001.log"

// threeFrames writes blocks 0 to 2 in a frame each, and returns the frames' offsets.
func threeFrames(t *testing.T, sync bool) (*rig, []int64) {
	r := plainRig(t)
	offsets := []int64{fileHeaderBytes}
	for b := range Block(3) {
		r.add(data(b, 1, 7))
		if sync {
			check(t, r.Sync())
		}
		offsets = append(offsets, r.segment.size)
	}
	return r, offsets
}

func TestBadBlockInSyncedFrameCutsNothing(t *testing.T) {
	for b := range Block(3) {
		r, _ := threeFrames(t, true)
		r.disk.Corrupt(content(b, 7))
		check(t, r.reopen(r.disk.Kill()))
		wantCorrupt(t, r.Head(), b, 7)
		check(t, r.Repair(b, 7, content(b, 7)))
		check(t, r.reopen(r.disk.Kill()))
		wantData(t, r.Head(), 0, 3, 7)
	}
}

func TestBadBlockInUnsyncedFrameIsATear(t *testing.T) {
	r, _ := threeFrames(t, false)
	r.disk.Corrupt(content(1, 7))
	check(t, r.reopen(r.disk.Kill()))
	if live := r.Stats().LiveBytes; live != BlockSize {
		t.Fatalf("%d bytes are live, want only the first block", live)
	}
}

func TestDamageToSyncedFramesIsNotATear(t *testing.T) {
	for name, damage := range map[string]func(*rig, []int64) error{
		"the mark vouches for the last frame": func(r *rig, at []int64) error { return r.disk.Flip(firstSegment, at[2]+20) },
		"a later frame vouches": func(r *rig, at []int64) error {
			check(t, r.disk.Flip("pool/v/synced", 33))
			return r.disk.Flip(firstSegment, at[1])
		},
		"the segment is missing": func(r *rig, _ []int64) error { return r.disk.Remove(firstSegment) },
		"the segment is short": func(r *rig, at []int64) error {
			f, err := r.disk.Open(firstSegment)
			check(t, err)
			return f.Truncate(at[3] - 1)
		},
	} {
		t.Run(name, func(t *testing.T) {
			r, offsets := threeFrames(t, true)
			check(t, damage(r, offsets))
			before := filesOf(t, r.disk)
			wantDamaged(t, r.reopen(r.disk.Kill()))
			if !maps.Equal(before, filesOf(t, r.disk)) {
				t.Fatal("a failed Open changed files")
			}
		})
	}
}

func TestNoFlippedByteIsBelieved(t *testing.T) {
	r := plainRig(t)
	r.add(data(0, 2, 7), zero(100, 5, 7))
	r.rest()
	r.add(data(5000, 1, 7))
	check(t, r.Sync())
	files := filesOf(t, r.disk)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		for offset := 0; offset < len(files[name]); offset++ {
			if offset > 200 && strings.HasSuffix(name, ".log") && offset%61 != 0 {
				continue
			}
			check(t, r.disk.Flip(name, int64(offset)))
			err := r.reopen(r.disk.Kill())
			for _, b := range []Block{0, 1, 5000} {
				got := make([]byte, BlockSize)
				if err == nil {
					_, err = r.Head().Read(b, got)
				}
				if err != nil {
					wantError(t, err, ErrCorrupt)
				} else if string(got) != string(content(b, 7)) {
					t.Fatalf("byte %d of %s changed block %d", offset, name, b)
				}
			}
			check(t, disk.WriteAtomic(r.disk, name, []byte(files[name])))
		}
	}
}

func TestDamagedMapPageIsNotABadBlock(t *testing.T) {
	r := plainRig(t)
	r.add(data(0, 1, 7), data(1000, 1, 7))
	r.rest()
	check(t, r.disk.Flip("pool/v/00000002.map", fileHeaderBytes))
	check(t, r.reopen(r.disk.Kill()))
	_, err := r.Head().Read(0, make([]byte, BlockSize))
	wantDamaged(t, err)
	err = r.Append(batch(data(1, 1, 8)))
	wantDamaged(t, err)
	wantError(t, err, ErrFailed)
	check(t, r.reopen(r.disk.Kill()))
	wantData(t, r.Head(), 1000, 1, 7)
}

func TestFramesPastACutStayDead(t *testing.T) {
	// The third frame is in a later segment, or on a later page of the same one.
	for blocks, segmentBytes := range map[Block]int64{1: 5000, alignedFrameBlocks: mib} {
		first, torn, third, again := data(0, 1, 7), data(100, blocks, 7), data(200, 1, 7), data(100, blocks, 8)
		for seed := range uint64(100) {
			r := newRig(t, 0, PoolOptions{}, Options{SegmentBytes: segmentBytes})
			r.add(first)
			r.add(torn)
			r.add(third)
			r.disk.Corrupt(content(100, 7))
			check(t, r.reopen(r.disk.Kill()))
			r.add(again) // It takes the torn frame's place and index, so the old third would fit.
			check(t, r.reopen(r.disk.PowerCut(seeded(seed))))
			if extents, _, err := r.Head().Changed(200, Blocks, 0, 1); err != nil || len(extents) > 0 {
				t.Fatalf("seed %d brought back %v (%v)", seed, extents, err)
			}
		}
	}
}

func TestUnsyncedOverwriteFreesNothing(t *testing.T) {
	for ops, crashed := 0, true; crashed; ops++ {
		for seed := range uint64(20) {
			r := newRig(t, 0, PoolOptions{}, Options{SegmentBytes: 1})
			r.add(data(0, 3, 7))
			check(t, r.Sync())
			r.add(data(0, 2, 8))
			r.disk.CrashAfter(ops)
			for r.NeedsMaintenance(true) {
				_ = r.Maintain(true)
			}
			crashed = r.disk.Crashed()
			check(t, r.reopen(r.disk.PowerCut(seeded(seed))))
			_, stamp, err := r.Head().Extents(0, 2, 1)
			check(t, err)
			wantData(t, r.Head(), 0, 2, stamp)
			wantData(t, r.Head(), 2, 1, 7)
		}
	}
}

func TestRefusedBatchStaysDead(t *testing.T) {
	for seed := range uint64(200) {
		r := newRig(t, 8*mib, PoolOptions{}, Options{})
		r.add(data(0, 1, 7))
		check(t, r.Sync())
		// All of it fits but its last zeros, which a hole in the file would supply.
		zeros := make([]byte, BlockSize)
		r.disk.SetCapacity(0)
		wantError(t, r.Append(batch(Record{Kind: Data, Block: 1, Count: 1, Stamp: 8, Data: zeros, Sums: []uint32{Checksum(1, zeros)}})), ErrNoSpace)
		r.disk.SetCapacity(8 * mib)
		r.add(data(2, 2, 9))
		check(t, r.reopen(r.disk.PowerCut(seeded(seed))))
		if extents, _, err := r.Head().Changed(1, 2, 0, 1); err != nil || len(extents) > 0 {
			t.Fatalf("seed %d brought back %v (%v)", seed, extents, err)
		}
	}
}

func TestFailedSyncPoisonsTheLog(t *testing.T) {
	r, _ := threeFrames(t, true)
	r.add(data(0, 3, 8))
	r.disk.FailSyncs(true)
	wantError(t, r.Sync(), ErrFailed)
	r.disk.FailSyncs(false)
	_, err := r.Head().Read(0, make([]byte, BlockSize))
	for _, err := range []error{err, r.Sync(), r.Append(&Batch{}), r.Maintain(true)} {
		wantError(t, err, ErrFailed)
	}

	// The cache still shows the lost frame, and Open must not believe it.
	check(t, r.Close())
	r.Log, err = r.pool.Open("v", r.options)
	check(t, err)
	wantData(t, r.Head(), 0, 3, 7)
}

func TestGuestDataIsNoFrame(t *testing.T) {
	r, _ := threeFrames(t, false)
	// Even a guest that knew the log's ID could not do with a frame from elsewhere.
	_, buffers := new(frameEncoder).encode(r.header(r.segment), 1, 4, 99, batch(zero(0, Blocks, 9)))
	forged := data(9, 1, 8)
	copy(forged.Data, buffers[0])
	at := r.segment.size
	r.add(forged)
	check(t, r.disk.Flip(firstSegment, at))
	check(t, r.reopen(r.disk.Kill()))
	wantData(t, r.Head(), 0, 3, 7)
}

func TestUnknownFormatIsRefusedUntouched(t *testing.T) {
	for _, name := range []string{checkpointName, markName, path.Base(firstSegment)} {
		for offset, named := range map[int]string{4: "version 3", 8: "feature flags 0x2"} {
			r, _ := threeFrames(t, false)
			r.disk.Corrupt(content(2, 7)) // A tear that Open would cut.
			file := path.Join("pool/v", name)
			b := []byte(filesOf(t, r.disk)[file])
			b[offset] |= 2
			le.PutUint32(b[28:], plainSum(b[:28]))
			check(t, disk.WriteAtomic(r.disk, file, b))
			before := filesOf(t, r.disk)
			err := r.reopen(r.disk.Kill())
			wantError(t, err, ErrUnsupported)
			if !strings.Contains(err.Error(), named) || !maps.Equal(before, filesOf(t, r.disk)) {
				t.Fatalf("%q does not name %s, or files changed", err, named)
			}
		}
	}
}
