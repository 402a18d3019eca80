package replica

import (
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

func blocksOf(offset, length int64) (first, end blocklog.Block) {
	return blocklog.Block(offset / blockSize), blocklog.Block((offset + length + blockSize - 1) / blockSize)
}

// Read returns a range of bytes and the highest stamp in it.
func (s *Store) Read(offset, length int64, fetched ...blocklog.Fetched) (*buffer.Buffer, rep.Seq, error) {
	first, end := blocksOf(offset, length)
	data := buffer.Get(int(end-first) * blockSize)
	newest, err := s.log.Head().Read(first, data.B, fetched...)
	if err != nil {
		data.Release()
		return nil, 0, err
	}
	data.B = data.B[offset%blockSize:][:length]
	return data, newest, nil
}

// ReadCached is Read if that needs nothing of the disk. Otherwise it returns nil.
func (s *Store) ReadCached(offset, length int64) (*buffer.Buffer, rep.Seq) {
	first, end := blocksOf(offset, length)
	data := buffer.Get(int(end-first) * blockSize)
	newest, ok := s.log.Head().ReadCached(first, data.B)
	if !ok {
		data.Release()
		return nil, 0
	}
	data.B = data.B[offset%blockSize:][:length]
	return data, newest
}

// Status says where the holes are in a first part of a range of bytes.
func (s *Store) Status(offset, length int64) ([]blockio.Extent, rep.Seq, error) {
	first, end := blocksOf(offset, length)
	found, newest, err := s.log.Head().Extents(first, end, catchup.MaxExtents)
	extents := make([]blockio.Extent, len(found))
	for i, e := range found {
		from, to := int64(e.Block)*blockSize, int64(e.Block+e.Count)*blockSize
		extents[i] = blockio.Extent{Length: min(to, offset+length) - max(from, offset), Hole: e.Kind == blocklog.Zero}
	}
	return extents, newest, err
}

// Lend reads one block for a copy on which it is bad. Two versions can share a checksum,
// so it returns nil unless the block has the stamp here, or both copies had their blocks
// at a common position, through. A secondary VM's copy gives blocks stamps of its own.
func (s *Store) Lend(block blocklog.Block, stamp, through blocklog.Seq) ([]byte, error) {
	data := make([]byte, blockSize)
	if found, err := s.log.Head().Read(block, data); err != nil || found != stamp && max(found, stamp) > through {
		return nil, err
	}
	return data, nil
}

// Repair replaces a bad block with another copy's, if that is the same version.
// It succeeds too if the block has been overwritten meanwhile.
func (s *Store) Repair(bad blocklog.CorruptError, data []byte) error {
	if data != nil {
		if err := s.log.Repair(bad.Block, bad.Stamp, data); Fatal(err) {
			return err
		}
	}
	_, err := s.Lend(bad.Block, bad.Stamp, 0)
	return err
}
