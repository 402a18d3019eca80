package scrub

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	ft "github.com/godwit-storage/godwit/node-agent/internal/farcopy/farcopytest"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// twinVersions returns two blocks with one checksum. Each ends in its own CRC32C, as an ext4 extent block does.
func twinVersions(t *testing.T) (older, newer []byte) {
	sealed := func(seed uint64) []byte {
		body := ft.Noise(seed, blockSize)[:blockSize-4]
		return binary.LittleEndian.AppendUint32(body, ^crc32.Checksum(body, crc32.MakeTable(crc32.Castagnoli)))
	}
	if older, newer = sealed(2), sealed(3); blocklog.Checksum(7, older) != blocklog.Checksum(7, newer) {
		t.Fatal("the versions have different checksums")
	}
	return older, newer
}

func otherThan(node rep.Node) rep.Node { return map[rep.Node]rep.Node{"a": "b", "b": "a"}[node] }

func TestScrubTakesNoOlderVersionWithTheSameChecksum(t *testing.T) {
	f := newFixture(t, "a", "b")
	older, newer := twinVersions(t)
	f.Write(7*blockSize, older)
	c := f.subject("b")
	ft.Must(t, c.store.Log().Append(&blocklog.Batch{Records: []blocklog.Record{{Kind: blocklog.Pin, Pin: 40}}}))
	f.Write(7*blockSize, newer)
	copy(f.block(7), newer)
	f.rot("b", "*.log", newer)
	if found, err := c.scrubTurn(t.Context(), 7, 8); err != nil || found.Mended != 1 {
		t.Fatalf("found %+v: %v", found, err)
	}
	f.wantWhole("b")
}

func TestReadTakesNoOlderVersionWithTheSameChecksum(t *testing.T) {
	f := newFixture(t, "a", "b")
	older, newer := twinVersions(t)
	f.Write(7*blockSize, newer)
	primary := f.Membership().Primary
	// The other copy is as one whose catch-up has yet to reach the block.
	stale := replica.AppendThin(nil, 7, older)
	stale[0].Stamp = 1
	ft.Must(t, f.Node(otherThan(primary)).Visit(ft.VolumeID, func(h *host.Host) error {
		return errors.Join(h.Store().Follow(h.Store().State().Promised, h.Store().State().History), h.Store().Log().Append(&blocklog.Batch{Records: stale}))
	}))
	f.rot(primary, "*.log", newer)
	read := &blockio.Request{Op: blockio.Read, Offset: 7 * blockSize, Length: blockSize}
	if err := f.Do(read); err == nil {
		t.Fatalf("a block that no copy has was read, and it is the older version: %t", bytes.Equal(read.Data.B, older))
	}
}

func TestScrubTakesNoNewerVersionForAPinnedBlock(t *testing.T) {
	f := newFixture(t, "a", "b")
	older, newer := twinVersions(t)
	f.Write(7*blockSize, older)
	ft.Must(t, f.subject("b").store.Log().Append(&blocklog.Batch{Records: []blocklog.Record{{Kind: blocklog.Pin, Pin: 40}}}))
	f.Write(7*blockSize, newer)
	f.rot("b", "*.log", older)
	if found, err := f.subject("b").scrubTurn(t.Context(), 7, 8); err != nil || found.Mended != 0 || len(found.Damaged) != 1 {
		t.Fatalf("found %+v: %v", found, err)
	}
}

func TestCopiesThatStampOneVersionDifferentlyMendEachOther(t *testing.T) {
	f := newFixture(t, "a", "b")
	f.Write(0, f.block(0))
	primary := f.Membership().Primary
	c := f.subject(otherThan(primary))
	// A secondary VM's copy stamps a block with the position at which it stores it.
	merged := replica.AppendThin(nil, 7, f.contents[7*blockSize:10*blockSize])
	merged[0].Stamp = c.mark.Seq
	ft.Must(t, c.store.Log().Append(&blocklog.Batch{Records: merged}))
	f.rot(primary, "*.log", f.block(7))
	f.rot(primary, "*.log", f.block(8))
	for range 2 { // the first is the block that was overwritten
		f.rot(otherThan(primary), "*.log", f.block(9))
	}
	ft.Must(t, f.Do(&blockio.Request{Op: blockio.Read, Offset: 7 * blockSize, Length: blockSize}))
	for _, node := range []rep.Node{"a", "b"} {
		if found, err := f.subject(node).scrubTurn(t.Context(), 7, 10); err != nil || found.Mended != 1 {
			t.Fatalf("%s found %+v: %v", node, found, err)
		}
		f.wantWhole(node)
	}
}
