// Package fingerprint names the pieces of a disk by their content: it cuts an
// image into units, hashes them, and keeps tables of where each is.
package fingerprint

import (
	"bytes"
	"context"
	"crypto/sha256"

	"github.com/godwit-storage/godwit/internal/diskimage"
)

const (
	// UnitSize is the length of a unit. One that a partition's start or the disk's
	// end cuts short is hashed as if zeros followed.
	UnitSize = diskimage.BlockSize
	// SectorSize divides every unit's offset and length.
	SectorSize = 512
	// StepUnits is the most that one Step returns.
	StepUnits = 256
)

// Print is the first half of a unit's SHA-256.
type Print [16]byte

// Of hashes UnitSize bytes.
func Of(unit []byte) Print {
	sum := sha256.Sum256(unit)
	return Print(sum[:])
}

var zeros [UnitSize]byte

// IsZero reports whether a unit, or less, holds only zeros.
func IsZero(unit []byte) bool { return bytes.Equal(unit, zeros[:len(unit)]) }

// Unit is a piece of an image that is not all zeros.
type Unit struct {
	Offset, Length int64
	Print          Print
}

// End is the offset after the unit.
func (u Unit) End() int64 { return u.Offset + u.Length }

// Reader reads an image at any offset. It is for one goroutine.
type Reader struct {
	Image  diskimage.Image
	buffer []byte
}

// Range returns the bytes of [from, to), which are good until the next call.
func (r *Reader) Range(ctx context.Context, from, to int64) ([]byte, error) {
	first := from / UnitSize * UnitSize
	n := (to - first + UnitSize - 1) / UnitSize * UnitSize
	if int64(len(r.buffer)) < n {
		r.buffer = make([]byte, n)
	}
	return r.buffer[from-first : to-first], r.Image.Read(ctx, first, r.buffer[:n])
}

// Step skips the hole at from, if there is one, and hashes what follows, up to to
// at most. It appends the units, and returns the offset that it reached.
func (r *Reader) Step(ctx context.Context, units []Unit, grid Grid, from, to int64) ([]Unit, int64, error) {
	data, err := r.Image.NextData(ctx, from/UnitSize*UnitSize)
	if err != nil {
		return units, from, err
	}
	if data >= to {
		return units, to, nil
	}
	from = max(from, grid.Start(data))
	next := from
	for range StepUnits {
		next = min(grid.End(next), to)
	}
	content, err := r.Range(ctx, from, next)
	if err != nil {
		return units, from, err
	}
	for at := from; at < next; {
		end := min(grid.End(at), next)
		if unit := content[at-from : end-from]; !IsZero(unit) {
			if len(unit) < UnitSize {
				unit = append(bytes.Clone(unit), zeros[len(unit):]...)
			}
			units = append(units, Unit{at, end - at, Of(unit)})
		}
		at = end
	}
	return units, next, nil
}
