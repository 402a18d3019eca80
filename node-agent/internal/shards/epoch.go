package shards

import (
	"bytes"
	"fmt"
	"hash/crc32"
)

// The epoch's file is two lines. In every version the first starts with the version,
// and the last has the CRC32C of what precedes it.
const (
	epochFormat = "version 1 epoch %d\n"
	sealFormat  = "crc32c %08x\n"
	sealBytes   = len("crc32c 00000000\n")
)

func sealed(text []byte) []byte {
	return fmt.Appendf(bytes.Clone(text), sealFormat, crc32.Checksum(text, crc32.MakeTable(crc32.Castagnoli)))
}

func encodeEpoch(epoch int64) []byte { return sealed(fmt.Appendf(nil, epochFormat, epoch)) }

// decodeEpoch returns zero for a damaged file, which could otherwise refuse every writer.
func decodeEpoch(file []byte) (epoch int64, err error) {
	text := file[:max(0, len(file)-sealBytes)]
	if !bytes.Equal(file, sealed(text)) {
		return 0, nil
	}
	var version int
	if _, err := fmt.Sscanf(string(text), "version %d", &version); err == nil && version != 1 {
		return 0, fmt.Errorf("the shards have format %d, and this release reads 1: upgrade Godwit", version)
	}
	_, _ = fmt.Sscanf(string(text), epochFormat, &epoch) // Or else it counts as damaged.
	return epoch, nil
}
