// Package buffer pools the byte slices that carry guest data.
//
// A Buffer is reference counted. A missed Release only leaves the memory to the
// garbage collector, so error paths may skip it; an extra Release panics.
package buffer

import (
	"math/bits"
	"sync"
	"sync/atomic"
)

const (
	smallestShift = 8
	largestShift  = 25
)

var pools [largestShift + 1]sync.Pool

// Buffer is a pooled slice. Holders may reslice B, but only while no one else holds it.
type Buffer struct {
	B     []byte
	whole []byte
	shift int
	refs  atomic.Int32
}

// capacity is an eighth more than a power of two, so that a payload of that
// size stays in its class when a message header is added.
func capacity(shift int) int { return 1<<shift + 1<<(shift-3) }

// Get returns a buffer of n bytes with one reference. Its contents are arbitrary.
func Get(n int) *Buffer {
	shift := max(bits.Len(uint(n))-1, smallestShift)
	if n > capacity(shift) {
		shift++
	}
	var b *Buffer
	if shift > largestShift {
		b = &Buffer{whole: make([]byte, n), shift: shift}
	} else if b, _ = pools[shift].Get().(*Buffer); b == nil {
		b = &Buffer{whole: make([]byte, capacity(shift)), shift: shift}
	}
	b.B = b.whole[:n]
	b.refs.Store(1)
	return b
}

// Retain adds a reference and returns b. A nil buffer stays nil.
func (b *Buffer) Retain() *Buffer {
	if b != nil && b.refs.Add(1) <= 1 {
		panic("bug: buffer retained after its last release")
	}
	return b
}

// Release drops a reference. It does nothing to a nil buffer.
func (b *Buffer) Release() {
	if b == nil {
		return
	}
	switch refs := b.refs.Add(-1); {
	case refs < 0:
		panic("bug: buffer released twice")
	case refs == 0 && b.shift <= largestShift:
		pools[b.shift].Put(b)
	}
}
