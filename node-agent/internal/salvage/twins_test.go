package salvage

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"slices"
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
)

// A pack's batch can hold a block once for each layer, under different stamps.
func TestATwinIsFoundBesideAnotherLayersVersion(t *testing.T) {
	v := newVolume(t)
	v.level = false
	n := v.primary
	var bad []blocklog.BadBlock
	for i := range version(2) {
		v.change(blocklog.Data, 0, 1)
		bad = append(bad, blocklog.BadBlock{Stamp: n.State().Head.Seq, Sum: blocklog.Checksum(0, contents(0, i+1))})
		must(t, n.Log().Append(&blocklog.Batch{Records: []blocklog.Record{{Kind: blocklog.Pin, Pin: 40 + blocklog.PinID(i)}}}))
	}
	must(t, n.Log().Sync())
	n.spoil(0, 1, true)
	n.spoil(0, 2, true)
	must(t, n.Log().Mend([]blocklog.BadBlock{bad[1], bad[0]}, slices.Concat(contents(0, 2), contents(0, 1)), replica.ForCheckpoint))
	must(t, n.Log().Repair(0, bad[1].Stamp, contents(0, 2)))
	must(t, n.Log().Renew())
	for _, file := range n.files(".log") {
		n.edit(file, func(b []byte) []byte {
			if at := bytes.Index(b, contents(0, 2)); at >= 0 {
				b[at+100] ^= 1
			}
			return b
		})
	}
	mustSalvage(t, n).require(t, Whole)
}

func TestABadBlockIsNotTakenFromAnEarlierWriteOfItsBatch(t *testing.T) {
	// Blocks that end in their own CRC32C all have one checksum.
	sealed := func(v version) []byte {
		body := contents(0, v)[:blockSize-4]
		return binary.LittleEndian.AppendUint32(body, crc32.Checksum(body, crc32.MakeTable(crc32.Castagnoli)))
	}
	n := newVolume(t).primary
	records := slices.Concat(replica.AppendThin(nil, 0, sealed(1)), replica.AppendThin(nil, 0, sealed(2)))
	_, err := n.Edit(records, volumeBytes, nil)
	must(t, errors.Join(err, n.Log().Sync()))
	if records[0].Sums[0] != records[1].Sums[0] || n.disk.Corrupt(sealed(2)) != 1 {
		t.Fatal("the versions differ in their checksums, or the later is not on the disk")
	}
	mustSalvage(t, n).require(t, Damaged, blocks(0, 1, Lost))
}
