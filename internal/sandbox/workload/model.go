// Package workload writes checkable data to a disk. Each block's content
// follows from its number and from how often it has been written, so a lost,
// stale, torn or misplaced write is noticed and named.
package workload

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
)

// BlockSize is the unit of every write, in bytes.
const BlockSize = 4096

// chunkBlocks is the size of the requests that fill and verify a disk.
const chunkBlocks = 256

// Disk must be safe for concurrent use.
type Disk interface {
	io.ReaderAt
	io.WriterAt
	Flush() error
}

// Model remembers what the start of a disk should hold. Calls that concern
// different blocks may run concurrently.
type Model struct {
	// salt tells this model's blocks from those of another volume.
	salt uint64
	// versions counts the completed writes to each block. Zero means zeros.
	versions []uint64
	// doubtful marks the blocks whose last write failed, and so may have happened.
	doubtful []bool
}

// NewModel describes size bytes of zeros.
func NewModel(size int64) *Model {
	m := &Model{salt: rand.Uint64()}
	m.Grow(size)
	return m
}

// Clone returns a model of what a copy of the disk holds.
func (m *Model) Clone() *Model {
	return &Model{m.salt, slices.Clone(m.versions), slices.Clone(m.doubtful)}
}

// Blocks returns the number of blocks that the model covers.
func (m *Model) Blocks() int { return len(m.versions) }

// Grow extends the model with zeros to size bytes.
func (m *Model) Grow(size int64) {
	more := int(size/BlockSize) - len(m.versions)
	m.versions = append(m.versions, make([]uint64, more)...)
	m.doubtful = append(m.doubtful, make([]bool, more)...)
}

// Expected returns what a block should hold.
func (m *Model) Expected(block int) []byte {
	content := make([]byte, BlockSize)
	m.render(content, block, m.versions[block])
	return content
}

// render fills a block with its salt, number and version, then with noise. It
// touches only the caller's buffer, and is many times slower when instrumented.
//
//go:norace
func (m *Model) render(content []byte, block int, version uint64) {
	if version == 0 {
		clear(content)
		return
	}
	words := [3]uint64{m.salt, uint64(block), version}
	noise := m.salt ^ uint64(block)<<32 ^ version
	for i := range len(content) / 8 {
		// SplitMix64.
		noise += 0x9e3779b97f4a7c15
		word := (noise ^ noise>>30) * 0xbf58476d1ce4e5b9
		word = (word ^ word>>27) * 0x94d049bb133111eb
		word ^= word >> 31
		if i < len(words) {
			word = words[i]
		}
		binary.LittleEndian.PutUint64(content[i*8:], word)
	}
}

// Write gives new content to count blocks from first on, in one request. After
// an error, each of them may hold its old content or the new.
func (m *Model) Write(disk Disk, first, count int) error {
	content := make([]byte, count*BlockSize)
	for i := range count {
		m.render(content[i*BlockSize:][:BlockSize], first+i, m.versions[first+i]+1)
	}
	_, err := disk.WriteAt(content, int64(first)*BlockSize)
	for block := first; block < first+count; block++ {
		if m.doubtful[block] = err != nil; err == nil {
			m.versions[block]++
		}
	}
	if err != nil {
		return fmt.Errorf("write %d blocks at block %d: %w", count, first, err)
	}
	return nil
}

// Zeroed records that count blocks from first on have been discarded.
func (m *Model) Zeroed(first, count int) {
	clear(m.versions[first : first+count])
	clear(m.doubtful[first : first+count])
}

// Fill gives every block new content, and flushes.
func (m *Model) Fill(disk Disk) error {
	for first := 0; first < m.Blocks(); first += chunkBlocks {
		if err := m.Write(disk, first, min(chunkBlocks, m.Blocks()-first)); err != nil {
			return err
		}
	}
	return disk.Flush()
}

// Verify reads every block, and describes the first that differs from the model.
func (m *Model) Verify(disk io.ReaderAt) error {
	chunk, want := make([]byte, chunkBlocks*BlockSize), make([]byte, BlockSize)
	holds := func(got []byte, block int, version uint64) bool {
		m.render(want, block, version)
		return bytes.Equal(got, want)
	}
	for first := 0; first < m.Blocks(); first += chunkBlocks {
		count := min(chunkBlocks, m.Blocks()-first)
		if _, err := disk.ReadAt(chunk[:count*BlockSize], int64(first)*BlockSize); err != nil {
			return fmt.Errorf("read %d blocks at block %d: %w", count, first, err)
		}
		for i := range count {
			block, got := first+i, chunk[i*BlockSize:][:BlockSize]
			version := m.versions[block]
			if holds(got, block, version) || m.doubtful[block] && holds(got, block, version+1) {
				continue
			}
			return fmt.Errorf("block %d should hold write %d but holds %s", block, version, m.describe(got))
		}
	}
	return nil
}

func (m *Model) describe(content []byte) string {
	block, version := binary.LittleEndian.Uint64(content[8:]), binary.LittleEndian.Uint64(content[16:])
	whole := make([]byte, len(content))
	m.render(whole, int(block), version)
	switch {
	case !bytes.Equal(content, whole):
		return "damaged or foreign data"
	case version == 0:
		return "zeros"
	default:
		return fmt.Sprintf("write %d of block %d", version, block)
	}
}
