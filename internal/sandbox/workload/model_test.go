package workload

import (
	"errors"
	"slices"
	"strings"
	"syscall"
	"testing"
)

type memory []byte

func (m memory) ReadAt(p []byte, offset int64) (int, error)  { return copy(p, m[offset:]), nil }
func (m memory) WriteAt(p []byte, offset int64) (int, error) { return copy(m[offset:], p), nil }
func (memory) Flush() error                                  { return nil }

func (m memory) block(n int) []byte { return m[n*BlockSize:][:BlockSize] }

func TestVerifyNamesEachKindOfDamage(t *testing.T) {
	const size = 300 * BlockSize
	for want, damage := range map[string]func(disk, old memory){
		"write 1 of block 299":    func(disk, old memory) { copy(disk.block(299), old.block(299)) },
		"write 2 of block 7":      func(disk, _ memory) { copy(disk.block(299), disk.block(7)) },
		"zeros":                   func(disk, _ memory) { clear(disk.block(299)) },
		"damaged or foreign data": func(disk, _ memory) { disk[size-1] ^= 1 },
	} {
		t.Run(want, func(t *testing.T) {
			disk, model := make(memory, size), NewModel(size)
			if err := model.Fill(disk); err != nil {
				t.Fatal(err)
			}
			old := slices.Clone(disk)
			if err := errors.Join(model.Fill(disk), model.Verify(disk)); err != nil {
				t.Fatal(err)
			}
			damage(disk, old)
			if err := model.Verify(disk); err == nil || !strings.HasSuffix(err.Error(), "holds "+want) {
				t.Fatalf("got %v, want a report of %s", err, want)
			}
		})
	}
}

func TestLoadKeepsTheModelCurrent(t *testing.T) {
	const size = 16 * BlockSize
	disk, model := make(memory, size), NewModel(size)
	load := model.Start(disk, 4)
	if err := load.Advance(t.Context(), 500); err != nil {
		t.Fatal(err)
	}
	if stats, err := load.Stop(); err != nil || stats.Writes < 500 {
		t.Fatalf("got %+v, %v; want at least 500 writes", stats, err)
	}
	if err := model.Verify(disk); err != nil {
		t.Fatal(err)
	}
}

type unsyncable struct{ memory }

func (unsyncable) Flush() error { return syscall.EIO }

func TestLoadEndsAtTheFirstError(t *testing.T) {
	load := NewModel(BlockSize).Start(unsyncable{make(memory, BlockSize)}, 1)
	if err := load.Advance(t.Context(), 2*flushEvery); !errors.Is(err, syscall.EIO) {
		t.Errorf("Advance returned %v, want EIO", err)
	}
	if _, err := load.Stop(); !errors.Is(err, syscall.EIO) {
		t.Errorf("Stop returned %v, want EIO", err)
	}
}

// unanswering applies writes and reports that they failed.
type unanswering struct{ memory }

func (u unanswering) WriteAt(p []byte, offset int64) (int, error) {
	return copy(u.memory[offset:], p), syscall.EPIPE
}

func TestFailedWriteMayOrMayNotHaveHappened(t *testing.T) {
	disk, model := make(memory, BlockSize), NewModel(BlockSize)
	if err := model.Fill(disk); err != nil {
		t.Fatal(err)
	}
	old := slices.Clone(disk)
	if err := model.Write(unanswering{disk}, 0, 1); !errors.Is(err, syscall.EPIPE) {
		t.Fatalf("got %v, want EPIPE", err)
	}
	if err := errors.Join(model.Verify(old), model.Verify(disk)); err != nil {
		t.Error(err)
	}
	if model.Verify(make(memory, BlockSize)) == nil {
		t.Error("zeros pass, though they are neither the old content nor the new")
	}
}
