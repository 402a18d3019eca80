package mkfs

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"

	"golang.org/x/sys/unix"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
)

const (
	// imageBytesMax fits in a file on any host. A larger volume's file system is
	// grown when it is mounted.
	imageBytesMax = 8 << 40
	// Below smallBytes, ext4's least journal of 4 KiB blocks takes too much of the room.
	smallBytes = 32 << 20
)

// makeImage returns a file with no name, which a crash therefore cannot leave behind.
func makeImage(ctx context.Context, fsType string, volumeBytes int64, scratch string) (*os.File, error) {
	image, err := os.OpenFile(scratch, os.O_RDWR|unix.O_TMPFILE, 0o600)
	if err != nil {
		return nil, fmt.Errorf("make a scratch file: %w", err)
	}
	size := min(volumeBytes, imageBytesMax) / blockBytes * blockBytes
	if err := errors.Join(image.Truncate(size), format(ctx, fsType, size, image)); err != nil {
		image.Close()
		return nil, err
	}
	return image, nil
}

func format(ctx context.Context, fsType string, size int64, image *os.File) error {
	const path = "/proc/self/fd/3"
	var cmd *exec.Cmd
	switch {
	case fsType == "xfs":
		cmd = exec.CommandContext(ctx, "mkfs.xfs", "-q", "-s", "size=4096", path)
	case size < smallBytes:
		cmd = exec.CommandContext(ctx, "mkfs.ext4", "-q", "-F", "-m", "0", "-b", "1024", path)
	default:
		// The journal needs no clearing, since the volume reads as zeros.
		cmd = exec.CommandContext(ctx, "mkfs.ext4", "-q", "-F", "-m", "0", "-b", "4096", "-E", "lazy_journal_init=1", path)
	}
	cmd.ExtraFiles = []*os.File{image}
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", cmd.Args[0], err, bytes.TrimSpace(output))
	}
	return nil
}

// copyRest copies what is not zero, apart from the first block.
func copyRest(ctx context.Context, volume blockio.Device, image *os.File) error {
	chunk := make([]byte, chunkBytes)
	for offset := int64(blockBytes); ; {
		start, err := image.Seek(offset, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			return nil
		} else if err != nil {
			return err
		}
		start = start / blockBytes * blockBytes
		n, err := image.ReadAt(chunk, start)
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		used := (len(bytes.TrimRight(chunk[:n], "\x00")) + blockBytes - 1) / blockBytes * blockBytes
		if used > 0 {
			if err := write(ctx, volume, start, chunk[:used]); err != nil {
				return err
			}
		}
		offset = start + int64(n)
	}
}
