package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/relay"
)

const blockSize = 4096

// image is a file, after a prefix.
type image struct {
	prefix []byte
	file   *os.File
	size   int64
}

// openImage leaves the file open until ctx ends.
func openImage(ctx context.Context, path string) (*image, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("%w; make bench-migrate builds the images", err)
	}
	context.AfterFunc(ctx, func() { file.Close() })
	size, err := file.Seek(0, io.SeekEnd)
	return &image{file: file, size: size}, err
}

func openImages(ctx context.Context) (base, app *image, err error) {
	dir, err := filepath.Abs(*imageDir)
	if err == nil {
		base, err = openImage(ctx, filepath.Join(dir, "base.img"))
	}
	if err == nil {
		app, err = openImage(ctx, filepath.Join(dir, "app.img"))
	}
	return base, app, err
}

// atSector63 returns a disk whose only partition is the image, where old tools put it.
func (m *image) atSector63() *image {
	mbr := make([]byte, 63*512)
	mbr[446+4], mbr[510], mbr[511] = 0x83, 0x55, 0xaa
	binary.LittleEndian.PutUint32(mbr[446+8:], 63)
	binary.LittleEndian.PutUint32(mbr[446+12:], uint32(m.size/512))
	return &image{mbr, m.file, m.size + mib}
}

// each shows the image a mebibyte at a time.
func (m *image) each(visit func(offset int64, piece []byte) error) error {
	piece := make([]byte, mib)
	for offset := int64(0); offset < m.size; offset += mib {
		at := copy(piece, m.prefix[min(offset, int64(len(m.prefix))):])
		n, err := m.file.ReadAt(piece[at:], offset+int64(at-len(m.prefix)))
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		clear(piece[at+n:])
		if err := visit(offset, piece[:min(mib, m.size-offset)]); err != nil {
			return err
		}
	}
	return nil
}

// writeTo writes the blocks that are not zeros, and returns their length.
func (m *image) writeTo(disk io.WriterAt) (data int64, err error) {
	zeros := make([]byte, blockSize)
	err = m.each(func(offset int64, piece []byte) error {
		for to := 0; to < len(piece); to += blockSize {
			from := to
			for to < len(piece) && !bytes.Equal(piece[to:to+blockSize], zeros) {
				to += blockSize
			}
			if data += int64(to - from); to > from {
				if _, err := disk.WriteAt(piece[from:to], offset+int64(from)); err != nil {
					return err
				}
			}
		}
		return nil
	})
	return data, err
}

func (m *image) compare(other io.ReaderAt) error {
	got := make([]byte, mib)
	return m.each(func(offset int64, piece []byte) error {
		if _, err := other.ReadAt(got[:len(piece)], offset); err != nil {
			return err
		}
		if !bytes.Equal(got[:len(piece)], piece) {
			return fmt.Errorf("the copy differs from %s in the mebibyte at %d", m.file.Name(), offset)
		}
		return nil
	})
}

// load makes a volume of the image, and returns its data's length once the site has indexed it.
func load(ctx context.Context, b *bench.Bench, name string, m *image) (data int64, err error) {
	s, err := b.Create(ctx, name, m.size)
	if err != nil {
		return 0, err
	}
	disk, err := b.Open(ctx, s.Status.Primary, name)
	if err != nil {
		return 0, err
	}
	data, err = m.writeTo(disk)
	written := time.Now()
	if err := errors.Join(err, disk.Flush(), disk.Close()); err != nil {
		return 0, err
	}
	return data, awaitIndex(ctx, b, name, written)
}

func awaitIndex(ctx context.Context, b *bench.Bench, name string, written time.Time) error {
	_, err := b.AwaitVolume(ctx, name, sandbox.IndexedSince(written))
	return err
}

// stage is two sites, of which the far one holds the base image.
type stage struct {
	*sites
	base, app *image
	// based waits for the base to be indexed.
	based errgroup.Group
}

func newStage(ctx context.Context, b *bench.Bench, shape relay.Shape) (s *stage, err error) {
	s = &stage{}
	if s.base, s.app, err = openImages(ctx); err != nil {
		return nil, err
	}
	if s.sites, err = startSites(ctx, b, shape); err != nil {
		return nil, err
	}
	s.based.Go(func() error {
		_, err := load(ctx, s.Far, "base", s.base)
		return err
	})
	return s, nil
}

// moved is the migration of an image.
type moved struct {
	outcome
	// data is the length of its blocks that are not zeros.
	data int64
}

// move loads an image at the near site, migrates it, and compares what arrived.
func (s *stage) move(ctx context.Context, name string, m *image) (r moved, err error) {
	r.data, err = load(ctx, s.Near, name, m)
	if err := errors.Join(err, s.based.Wait()); err != nil {
		return r, err
	}
	if r.outcome, err = s.migrate(ctx, name); err != nil {
		return r, err
	}
	far, err := s.Far.AwaitVolume(ctx, name, sandbox.Healthy)
	if err != nil {
		return r, err
	}
	disk, err := s.Far.Open(ctx, far.Status.Primary, name)
	if err != nil {
		return r, err
	}
	defer disk.Close()
	return r, m.compare(disk)
}

func (r moved) String() string {
	b := r.Status.Bytes
	return fmt.Sprintf("%.2f MB on the link in %.1f s, for %.1f MB of data; status has %.1f MB deduplicated, %.1f MB sent, %.2f MB wire",
		megabytes(r.wire), r.took.Seconds(), megabytes(r.data), megabytes(b.Deduplicated), megabytes(b.Sent), megabytes(b.Wire))
}
