// Package mkfs gives an empty volume a file system, and leaves any other alone.
//
// The mkfs program never sees the volume. It fills a sparse file, which is copied
// in three steps with a flush after each: a marker in the first block, all other
// blocks, and the real first block. That one holds the superblock and is written
// atomically, so a volume is always empty, marked, or formatted in full.
package mkfs

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
)

const (
	blockBytes = 4096
	chunkBytes = 1 << 20
	// spanBytes bounds one request that carries no data.
	spanBytes = 1 << 30
)

// ErrHasData says that a volume holds something other than the file system asked for.
var ErrHasData = errors.New("the volume has data, so it is not formatted")

var marker = func() []byte {
	block := make([]byte, blockBytes)
	copy(block, "Godwit is formatting this volume. Version 1.\n")
	return block
}()

// Ensure returns once the volume has a file system of the type, ext4 or xfs. No one
// else may be writing to a volume that has none. scratch is a folder on a disk.
func Ensure(ctx context.Context, volume blockio.Device, fsType, scratch string) error {
	first, err := read(ctx, volume, 0, blockBytes)
	if err != nil {
		return err
	}
	interrupted := bytes.Equal(first, marker)
	if found := identify(first); found == fsType {
		return nil
	} else if found != "" {
		return fmt.Errorf("%w: it holds %s, not %s; change the fsType", ErrHasData, found, fsType)
	}
	if !interrupted {
		if err := checkEmpty(ctx, volume); err != nil {
			return err
		}
	}
	image, err := makeImage(ctx, fsType, volume.Size(), scratch)
	if err != nil {
		return err
	}
	defer image.Close()
	if interrupted {
		err = eraseRest(ctx, volume)
	} else {
		err = commit(ctx, volume, marker)
	}
	if err != nil {
		return err
	}
	if err := copyRest(ctx, volume, image); err != nil {
		return err
	}
	if _, err := image.ReadAt(first, 0); err != nil {
		return err
	}
	return commit(ctx, volume, first)
}

// identify names the file system whose superblock is in a first block. The ext4
// driver mounts ext2 and ext3 too, which have the same magic number.
func identify(first []byte) string {
	const extMagicOffset = 1080
	switch {
	case bytes.HasPrefix(first, []byte("XFSB")):
		return "xfs"
	case len(first) > extMagicOffset && bytes.HasPrefix(first[extMagicOffset:], []byte{0x53, 0xef}):
		return "ext4"
	}
	return ""
}

// checkEmpty reads all that has ever been written, and fails unless it is zeros.
func checkEmpty(ctx context.Context, volume blockio.Device) error {
	for offset, size := int64(0), volume.Size(); offset < size; {
		status := &blockio.Request{Op: blockio.Status, Offset: offset, Length: min(size-offset, spanBytes)}
		if err := blockio.Do(ctx, volume, status); err != nil {
			return fmt.Errorf("look for data at byte %d: %w", offset, err)
		}
		for _, extent := range status.Extents {
			end := offset + extent.Length
			for ; !extent.Hole && offset < end; offset += chunkBytes {
				data, err := read(ctx, volume, offset, min(end-offset, chunkBytes))
				if err != nil {
					return err
				}
				if zeros := leadingZeros(data); zeros < len(data) {
					return fmt.Errorf("%w: it holds no ext4 or xfs, and byte %d is not zero; use it as a Block volume, or erase it", ErrHasData, offset+int64(zeros))
				}
			}
			offset = end
		}
	}
	return nil
}

func leadingZeros(data []byte) int { return len(data) - len(bytes.TrimLeft(data, "\x00")) }

// eraseRest removes what an interrupted format wrote, and keeps its marker.
func eraseRest(ctx context.Context, volume blockio.Device) error {
	for offset, size := int64(blockBytes), volume.Size(); offset < size; offset += spanBytes {
		if err := blockio.Do(ctx, volume, &blockio.Request{Op: blockio.Zero, Offset: offset, Length: min(size-offset, spanBytes)}); err != nil {
			return fmt.Errorf("erase an interrupted format: %w", err)
		}
	}
	return nil
}

// commit replaces the first block, after all earlier writes and before all later ones.
func commit(ctx context.Context, volume blockio.Device, first []byte) error {
	if err := flush(ctx, volume); err != nil {
		return err
	}
	if err := write(ctx, volume, 0, first); err != nil {
		return err
	}
	return flush(ctx, volume)
}

func flush(ctx context.Context, volume blockio.Device) error {
	if err := blockio.Do(ctx, volume, &blockio.Request{Op: blockio.Flush}); err != nil {
		return fmt.Errorf("flush: %w", err)
	}
	return nil
}

func read(ctx context.Context, volume blockio.Device, offset, length int64) ([]byte, error) {
	r := &blockio.Request{Op: blockio.Read, Offset: offset, Length: length}
	if err := blockio.Do(ctx, volume, r); err != nil {
		return nil, fmt.Errorf("read at byte %d: %w", offset, err)
	}
	defer r.Data.Release()
	return bytes.Clone(r.Data.B), nil
}

func write(ctx context.Context, volume blockio.Device, offset int64, data []byte) error {
	r := &blockio.Request{Op: blockio.Write, Offset: offset, Length: int64(len(data)), Data: buffer.Get(len(data))}
	copy(r.Data.B, data)
	if err := blockio.Do(ctx, volume, r); err != nil {
		return fmt.Errorf("write at byte %d: %w", offset, err)
	}
	return nil
}
