package scrub

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	ft "github.com/godwit-storage/godwit/node-agent/internal/farcopy/farcopytest"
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
	ft.Must(t, f.subject(map[rep.Node]rep.Node{"a": "b", "b": "a"}[primary]).store.Log().Append(&blocklog.Batch{Records: stale}))
	f.rot(primary, "*.log", newer)
	read := &blockio.Request{Op: blockio.Read, Offset: 7 * blockSize, Length: blockSize}
	if err := f.Do(read); err == nil {
		t.Fatalf("a block that no copy has was read, and it is the older version: %t", bytes.Equal(read.Data.B, older))
	}
}
