package main

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/bits"
	"os"

	"golang.org/x/sys/unix"

	"github.com/godwit-storage/godwit/test/e2e/internal/report"
)

const (
	blockSize     = 4096
	slotsPerLevel = 8
	levels        = report.Slots / slotsPerLevel
	flushEvery    = 16
)

// slotOf says where a lane's nth write goes. Each level is written half as often
// as the one before, so the disk always holds data of every age.
func slotOf(n uint64) int {
	level := min(bits.TrailingZeros64(n), levels-1)
	return level*slotsPerLevel + int(n>>(level+1))%slotsPerLevel
}

// stamp determines a block's content. The zero stamp is a block of zeros.
type stamp struct{ writer, n uint64 }

// corruption is a block that is not what was written.
type corruption struct{ error }

// lane is a stream of writes, one at a time, to slots of its own.
type lane struct {
	disk        *os.File
	index       int
	last        uint64
	model       [report.Slots]stamp
	block, want []byte
}

// aligned returns memory that O_DIRECT accepts.
func aligned(size int) ([]byte, error) {
	return unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
}

func newLane(disk *os.File, index int) (*lane, error) {
	block, err := aligned(blockSize)
	return &lane{disk: disk, index: index, block: block, want: make([]byte, blockSize)}, err
}

func (l *lane) offset(slot int) int64 { return int64(l.index*report.Slots+slot) * blockSize }

func fill(block []byte, offset int64, s stamp) {
	clear(block)
	if s == (stamp{}) {
		return
	}
	binary.LittleEndian.PutUint64(block, s.writer)
	binary.LittleEndian.PutUint64(block[8:], s.n)
	word := s.writer ^ s.n<<32 ^ uint64(offset)
	for at := 16; at < len(block); at += 8 {
		word = word*6364136223846793005 + 1442695040888963407
		binary.LittleEndian.PutUint64(block[at:], word)
	}
}

func (l *lane) write(offset int64, s stamp) error {
	fill(l.block, offset, s)
	_, err := l.disk.WriteAt(l.block, offset)
	return err
}

func (l *lane) read(offset int64) (stamp, error) {
	if _, err := l.disk.ReadAt(l.block, offset); err != nil {
		return stamp{}, err
	}
	s := stamp{binary.LittleEndian.Uint64(l.block), binary.LittleEndian.Uint64(l.block[8:])}
	if fill(l.want, offset, s); !bytes.Equal(l.block, l.want) {
		return s, corruption{fmt.Errorf("the block at %d is damaged or misplaced", offset)}
	}
	return s, nil
}

func (l *lane) check(offset int64, want stamp) error {
	got, err := l.read(offset)
	if err == nil && got != want {
		return corruption{fmt.Errorf("the block at %d holds write %d of %x, not write %d of %x", offset, got.n, got.writer, want.n, want.writer)}
	}
	return err
}

// resume reads what earlier writers left, and requires every write up to the newest to be there.
func (l *lane) resume() error {
	for slot := range l.model {
		s, err := l.read(l.offset(slot))
		if err != nil {
			return err
		}
		l.model[slot], l.last = s, max(l.last, s.n)
	}
	var want [report.Slots]uint64
	for n := uint64(1); n <= l.last; n++ {
		want[slotOf(n)] = n
	}
	for slot, s := range l.model {
		if s.n != want[slot] {
			return corruption{fmt.Errorf("the block at %d holds write %d, not %d, though write %d is there", l.offset(slot), s.n, want[slot], l.last)}
		}
	}
	return nil
}

// step makes the next write. It first checks the block that it replaces, and one other.
func (l *lane) step(writer uint64) error {
	next := stamp{writer, l.last + 1}
	slot := slotOf(next.n)
	for _, checked := range []int{slot, int(next.n % report.Slots)} {
		if err := l.check(l.offset(checked), l.model[checked]); err != nil {
			return err
		}
	}
	if err := l.write(l.offset(slot), next); err != nil {
		return err
	}
	l.model[slot], l.last = next, next.n
	if next.n%flushEvery == 0 {
		return l.disk.Sync()
	}
	return nil
}
