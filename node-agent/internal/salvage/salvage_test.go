package salvage

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/disk"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

func blocks(first, count int64, fault Fault) Range {
	return Range{first * blockSize, min(count*blockSize, volumeBytes-first*blockSize), fault}
}

func (s salvaged) require(t *testing.T, state State, ranges ...Range) {
	t.Helper()
	if s.State != state || !slices.Equal(s.Ranges, ranges) {
		t.Fatalf("got %+v, want %s with %+v", s.Result, state, ranges)
	}
}

func TestGoesOnPastALostBatch(t *testing.T) {
	v := newVolume(t)
	for block := range 3 {
		v.change(blocklog.Data, block, 1)
	}
	must(t, v.primary.Log().Sync())
	v.primary.edit(v.primary.files(".log")[0], func(b []byte) []byte {
		b[bytes.Index(b, contents(1, 2))-1] ^= 1
		return b
	})
	s := mustSalvage(t, v.primary)
	s.require(t, Damaged, blocks(0, 1, Stale), blocks(1, 1, Unknown), blocks(3, volumeBlocks, Unknown))
	if !s.holds(0, 1) || !s.holds(2, 3) {
		t.Fatal("the blocks on either side are not in the image")
	}

	must(t, v.backup.Log().Sync())
	v.backup.spoil(2, 3, true)
	s = mustSalvage(t, v.primary, v.backup)
	s.require(t, Whole)
	v.judge(s)
}

func TestADiscardThatWasCompactedAwayIsNotVouchedFor(t *testing.T) {
	v := newVolume(t)
	v.change(blocklog.Data, 0, 100)
	v.change(blocklog.Zero, 0, 1)
	v.primary.maintain(100)
	v.change(blocklog.Data, 200, 1)
	must(t, v.primary.Log().Sync())
	v.primary.remove("checkpoint")
	s := mustSalvage(t, v.primary)
	s.require(t, Damaged, blocks(0, 100, Stale), blocks(100, 100, Unknown), blocks(201, volumeBlocks, Unknown))
	if !s.holds(0, 1) || !strings.Contains(strings.Join(s.Damage, "\n"), "discards") {
		t.Fatalf("the discarded block has not come back, or unexplained: %q", s.Damage)
	}
}

func TestALogThatWasNeverCompactedNeedsNoMap(t *testing.T) {
	v := newVolume(t)
	v.change(blocklog.Data, 0, 100)
	v.change(blocklog.Zero, 0, 1)
	v.change(blocklog.Data, 200, 1)
	v.primary.maintain(100)
	v.primary.remove(".map")
	s := mustSalvage(t, v.primary)
	s.require(t, Whole)
	if v.judge(s); len(s.Damage) == 0 {
		t.Fatal("the missing map is not reported")
	}
}

func TestABadBlockIsTakenFromARepairOrAnOlderCopy(t *testing.T) {
	v := newVolume(t)
	v.change(blocklog.Data, 0, 3)
	v.level = false
	v.change(blocklog.Data, 2, 1)
	must(t, v.primary.Log().Repair(0, v.backup.State().Head.Seq, contents(0, 1)))
	must(t, v.primary.Log().Sync())
	v.primary.spoil(0, 1, false)
	v.primary.spoil(1, 1, true)
	v.primary.spoil(2, 2, true)
	mustSalvage(t, v.primary).require(t, Damaged, blocks(1, 2, Lost))
	s := mustSalvage(t, v.backup, v.primary)
	s.require(t, Damaged, blocks(2, 1, Lost))
	if v.judge(s); s.Others[0].FilledBytes != blockSize {
		t.Fatalf("others: %+v", s.Others)
	}
}

// badSector fails every read that touches one place in the segments.
type badSector struct {
	disk.FS
	at int64
}

type badFile struct {
	disk.File
	at int64
}

func (b badSector) Open(name string) (disk.File, error) {
	f, err := b.FS.Open(name)
	if err != nil || !strings.HasSuffix(name, ".log") {
		return f, err
	}
	return badFile{f, b.at}, nil
}

func (b badFile) ReadAt(p []byte, offset int64) (int, error) {
	if offset <= b.at && b.at < offset+int64(len(p)) {
		return 0, disk.ErrMedium
	}
	return b.File.ReadAt(p, offset)
}

func (b badFile) ReadVectorAt(buffers [][]byte, offset int64) error {
	for _, p := range buffers {
		if _, err := b.ReadAt(p, offset); err != nil {
			return err
		}
		offset += int64(len(p))
	}
	return nil
}

func (badFile) ReadCached([][]byte, int64) bool { return false }

func TestAnUnreadableSectorCostsOneBlock(t *testing.T) {
	v := newVolume(t)
	v.change(blocklog.Data, 0, 8)
	must(t, v.primary.Log().Sync())
	at := bytes.Index(v.primary.snapshot()[v.primary.files(".log")[0]], contents(3, 1))
	s := openSource(t.Context(), badSector{v.primary.disk, int64(at)}, copyDir, boot)
	defer s.close()
	r, err := combine(t.Context(), []*source{s}, nil, func(int64, []byte) error { return nil })
	must(t, err)
	salvaged{Result: r}.require(t, Damaged, blocks(3, 1, Lost))
}

func TestACopyThatCatchesUpIsReadAsItWas(t *testing.T) {
	v := newVolume(t)
	v.change(blocklog.Data, 0, 40)
	before := v.backup.State().Head
	v.level = false
	v.change(blocklog.Data, 0, 40)
	v.catchUp(2)
	s := mustSalvage(t, v.backup)
	if s.require(t, Whole); s.position() != before || !s.holds(0, 1) {
		t.Fatalf("got %+v", s.Result)
	}
	must(t, v.backup.BurnBridge())
	mustSalvage(t, v.backup).require(t, Incomplete)
}

func TestASecondaryIsReadAtItsLastDecidedStep(t *testing.T) {
	v := newVolume(t)
	v.change(blocklog.Data, 0, 1)
	step := replica.Step{Seq: v.backup.State().Head.Seq + 1}
	decision := replica.Decision{First: someID, Token: []byte("token")}
	records := replica.AppendThin(nil, 0, contents(0, 2))
	records[0].Stamp = step.Seq
	must(t, errors.Join(v.backup.Hold(), v.backup.Log().Append(&blocklog.Batch{Records: records}), v.backup.Prepare(step, decision)))
	if s := mustSalvage(t, v.backup); !s.holds(0, 1) {
		t.Fatalf("before the decision: %+v", s.Result)
	}
	must(t, v.backup.Decide(decision))
	if s := mustSalvage(t, v.backup); !s.holds(0, 2) || s.position().Seq != step.Seq || s.State != Whole {
		t.Fatalf("after the decision: %+v", s.Result)
	}
}

func TestBlocksThatAreElsewhereAreNotZeros(t *testing.T) {
	v := newVolume(t)
	v.change(blocklog.Unfetched, 5, 2)
	_, err := v.primary.Edit(nil, 0, &rep.Traits{Generation: 1, Source: []byte(`{"repository":"nightly"}`)})
	must(t, err)
	s := mustSalvage(t, v.primary)
	if s.require(t, NeedsSource, blocks(5, 2, Unfetched)); !bytes.Contains(s.Source, []byte("nightly")) {
		t.Fatalf("source %s", s.Source)
	}
	for _, access := range []rep.Access{rep.Moving, rep.Unfinished} {
		_, err = v.primary.Edit(nil, 0, &rep.Traits{Access: access})
		must(t, err)
		mustSalvage(t, v.primary).require(t, Incomplete, blocks(5, 2, Unfetched))
	}
}

// export puts a copy in a real data folder, under an ID.
func (n *node) export(data, id string) string {
	dir := filepath.Join(data, poolName, id)
	must(n.t, os.MkdirAll(dir, 0o700))
	for file, b := range n.snapshot() {
		must(n.t, os.WriteFile(filepath.Join(dir, filepath.Base(file)), b, 0o400))
	}
	return dir
}

func TestFolders(t *testing.T) {
	const otherID, ruinedID = "1b5c8f0e-6a57-4c5e-9a53-0d1f6f3c2a11", "2b5c8f0e-6a57-4c5e-9a53-0d1f6f3c2a11"
	v, one, two := newVolume(t), t.TempDir(), t.TempDir()
	v.change(blocklog.Data, 0, 2)
	v.primary.reopen(v.primary.disk.Kill())
	v.level = false
	v.change(blocklog.Data, 0, 1)
	v.primary.export(two, someID)
	v.backup.remove("label")
	v.backup.export(one, someID)
	v.backup.export(one, otherID)
	v.backup.remove("")
	v.backup.export(one, ruinedID)

	copies, err := Inspect(t.Context(), Options{Folders: []string{one, filepath.Join(two, poolName), filepath.Join(two, poolName, someID)}}, true)
	must(t, err)
	var got [][]any
	for _, c := range copies {
		got = append(got, []any{c.Volume, c.VolumeID, strings.HasPrefix(c.Folder, two), c.State, c.Newest, c.DataBytes})
	}
	want := [][]any{
		{"team/db", someID, true, Whole, true, int64(8192)},
		{"team/db", someID, false, Whole, false, int64(8192)},
		{"", otherID, false, Whole, true, int64(8192)},
		{"", ruinedID, false, Unreadable, false, int64(0)},
	}
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got %v", got)
	}

	discard := func(int64, []byte) error { return nil }
	both := Options{Folders: []string{one, two}, Volume: "team/db"}
	for problem, o := range map[string]Options{
		"more than one volume": {Folders: both.Folders},
		`"team/web"`:           {Folders: both.Folders, Volume: "team/web"},
		"holds no copy":        {Folders: []string{t.TempDir()}},
		"no file starts as":    {Folders: both.Folders, Volume: ruinedID},
	} {
		if _, err := Salvage(t.Context(), o, false, discard); err == nil || !strings.Contains(err.Error(), problem) {
			t.Errorf("want %q, got %v", problem, err)
		}
	}
	if _, err := Salvage(t.Context(), both, false, func(int64, []byte) error { return unix.ENOSPC }); !errors.Is(err, unix.ENOSPC) {
		t.Errorf("on a full disk: %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Salvage(ctx, both, false, discard); !errors.Is(err, context.Canceled) {
		t.Errorf("when interrupted: %v", err)
	}

	agent, err := os.Open(two)
	must(t, err)
	defer agent.Close()
	must(t, unix.Flock(int(agent.Fd()), unix.LOCK_EX|unix.LOCK_NB))
	if _, err := Salvage(t.Context(), both, false, discard); err == nil || !strings.Contains(err.Error(), "running agent") {
		t.Errorf("beside an agent: %v", err)
	}
	if r, err := Salvage(t.Context(), both, true, discard); err != nil || len(r.Others) != 1 || !slices.Contains(r.Warnings, warnInUse) {
		t.Errorf("live: %+v, %v", r, err)
	}
}

func TestLevelCopiesAreBothNewest(t *testing.T) {
	v := newVolume(t)
	v.change(blocklog.Data, 0, 1)
	copies, err := Inspect(t.Context(), Options{Folders: []string{v.primary.export(t.TempDir(), someID), v.backup.export(t.TempDir(), someID)}}, false)
	if err != nil || len(copies) != 2 || !copies[0].Newest || !copies[1].Newest {
		t.Fatalf("got %+v, %v", copies, err)
	}
}

func TestVersion1IsReadAndALaterOneRefusedByName(t *testing.T) {
	o := Options{Folders: []string{"../replica/testdata/version1"}}
	var data []byte
	r, err := Salvage(t.Context(), o, false, func(_ int64, p []byte) error {
		data = append(data, p...)
		return nil
	})
	if err != nil || r.State != Whole || r.SizeBytes != 1<<20 || r.LogFormat != 1 || r.ReplicaFormat != 1 || bytes.Count(data, []byte("kept")) != 128 {
		t.Fatalf("got %+v, %v", r, err)
	}

	n := newNode(t, 1)
	must(t, n.Log().Append(&blocklog.Batch{Notes: []blocklog.Note{{Key: "replica", Value: []byte{2, 0, 1}}}}))
	if _, err := salvageNodes(t, n); !errors.Is(err, blocklog.ErrUnsupported) || !strings.Contains(err.Error(), "replica format 2") {
		t.Fatalf("got %v", err)
	}
}
