// Package dedup copies a disk image over a long link, and sends only what the far
// side does not have. It believes nothing of where a block is said to be: each is
// hashed before it is used.
//
// Both ends take over a stream, which the caller closes once they have returned.
package dedup

import (
	"context"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/fingerprint"
)

const (
	blockSize = blocklog.BlockSize
	unitSize  = fingerprint.UnitSize
)

// Library is what the receiving site has and may use. It fails by finding nothing,
// or by reading wrong bytes. Find and Read are called at the same time.
type Library interface {
	// Find returns a place for each print.
	Find(ctx context.Context, prints []fingerprint.Print) []Place
	// Read fills units with one unit for each place.
	Read(ctx context.Context, places []Place, units []byte)
	// TempDir is a folder for a file whose bytes are reserved, if there is room, and released.
	TempDir() string
	Reserve(bytes int64) bool
	Release(bytes int64)
}

// Place is where a unit was last seen. The zero value is nowhere.
type Place struct {
	// Image is a number, from 1 on, that the library chose.
	Image  int
	Offset int64
}

// Blocks reads a volume. A blocklog.View is one.
type Blocks interface {
	Read(first blocklog.Block, p []byte, fetched ...blocklog.Fetched) (blocklog.Seq, error)
}

// Target is the volume that receives an image.
type Target struct {
	// Size is the image's, in bytes.
	Size int64
	// From is the Next of the last batch that an earlier attempt stored. The volume is blank from there on.
	From   blocklog.Block
	Stored Blocks
	// Store returns once Stored shows the batch.
	Store func(Batch) error
	// Library may be nil.
	Library Library
}

// Batch makes the volume equal to the image below Next.
type Batch struct {
	// Records are Data, in ascending order, and their memory is reused once Store has succeeded.
	Records []blocklog.Record
	Next    blocklog.Block
	// These add up to the image's bytes since the batch before.
	Zero, Deduplicated, Sent int64
}

// Counts is what a copy would take, in bytes.
type Counts struct {
	// Logical is the part of the image that is counted, and the sum of the next three.
	Logical, Zero, Deduplicated, Sent int64
	// Wire is what the stream would carry, both ways.
	Wire int64
}

// put and take fail only once ctx has ended.
func put[T any](ctx context.Context, to chan<- T, v T) error {
	select {
	case to <- v:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// take prefers what is waiting to the end of ctx.
func take[T any](ctx context.Context, from <-chan T) (v T, err error) {
	select {
	case v = <-from:
	case <-ctx.Done():
		select {
		case v = <-from:
		default:
			err = context.Cause(ctx)
		}
	}
	return v, err
}

// queue is for what the other side sends. One that keeps to the protocol never
// fills the channel, so the stream is always read, and no message waits behind another.
func queue[T any](to chan<- T, v T) error {
	select {
	case to <- v:
		return nil
	default:
		return malformed("more messages than the window allows")
	}
}

// spawn runs a stage, whose failure ends the others.
func spawn(fail context.CancelCauseFunc, stage func() error) {
	go func() {
		if err := stage(); err != nil {
			fail(err)
		}
	}()
}
