package blockindex

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"

	"github.com/godwit-storage/godwit/internal/diskimage"
	"github.com/godwit-storage/godwit/node-agent/internal/fingerprint"
)

var errNoRoom = errors.New("less than a tenth of the pool is free")

// shelf is the index of one image.
type shelf struct {
	// ctx ends when the shelf is closed.
	ctx    context.Context
	cancel func()
	dir    string
	pool   Pool
	log    *slog.Logger
	// writer is held by whoever keeps it up to date.
	writer sync.Mutex
	// lost is signalled when a zone has turned out unreadable.
	lost chan struct{}

	mu    sync.Mutex
	zones map[int64]*zone
	// image is nil while this node cannot read it.
	image diskimage.Image
}

// zone describes a file, and never changes.
type zone struct {
	header
	table fingerprint.Table
}

func (z *zone) bytes() int64 {
	if z == nil {
		return 0
	}
	return int64(1+z.table.Pages) * fingerprint.PageSize
}

// openShelf reads the headers of the files that are there.
func openShelf(ctx context.Context, dir string, pool Pool, log *slog.Logger) *shelf {
	sh := &shelf{dir: dir, pool: pool, log: log, lost: make(chan struct{}, 1), zones: map[int64]*zone{}}
	sh.ctx, sh.cancel = context.WithCancel(ctx)
	files, _ := os.ReadDir(dir) // what cannot be listed is indexed again
	for _, f := range files {
		if err := sh.load(f.Name()); err != nil {
			log.Warn("part of the index is made anew", "file", filepath.Join(dir, f.Name()), "error", err)
			os.RemoveAll(filepath.Join(dir, f.Name()))
		}
	}
	return sh
}

func (sh *shelf) load(name string) error {
	number, err := strconv.ParseInt(name, 10, 64)
	if err != nil || filepath.Base(sh.path(number)) != name {
		return errors.New("it is unfinished")
	}
	file, err := os.Open(sh.path(number))
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	page := make([]byte, fingerprint.PageSize)
	if _, err := io.ReadFull(file, page); err != nil {
		return err
	}
	h, err := decodeHeader(page)
	if err != nil {
		return err
	}
	if info.Size()%fingerprint.PageSize != 0 || info.Size() > maxFileBytes {
		return fingerprint.ErrDamaged
	}
	sh.setLocked(number, sh.newZone(number, h, info.Size()))
	return nil
}

func (sh *shelf) path(number int64) string {
	return filepath.Join(sh.dir, strconv.FormatInt(number, 10))
}

func (sh *shelf) newZone(number int64, h header, size int64) *zone {
	z := &zone{header: h}
	z.table.Pages = int(size/fingerprint.PageSize) - 1
	z.table.Failed = func(err error) { sh.lose(number, z, err) }
	z.table.Open = func() (io.ReaderAt, func(), error) {
		file, err := os.Open(sh.path(number))
		if err != nil {
			return nil, nil, err
		}
		return io.NewSectionReader(file, fingerprint.PageSize, size), func() { file.Close() }, nil
	}
	return z
}

// setLocked takes nil for no zone.
func (sh *shelf) setLocked(number int64, z *zone) {
	sh.pool.Charge(z.bytes() - sh.zones[number].bytes())
	if sh.zones[number] = z; z == nil {
		delete(sh.zones, number)
	}
}

// lose forgets a zone that cannot be read, unless that is because it was replaced.
func (sh *shelf) lose(number int64, z *zone, cause error) {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	if sh.zones[number] != z {
		return
	}
	sh.log.Warn("part of the index is made anew", "file", sh.path(number), "error", cause)
	sh.setLocked(number, nil)
	os.Remove(sh.path(number))
	select {
	case sh.lost <- struct{}{}:
	default:
	}
}

// zone may be asked of a nil shelf.
func (sh *shelf) zone(number int64) *zone {
	if sh == nil {
		return nil
	}
	sh.mu.Lock()
	defer sh.mu.Unlock()
	return sh.zones[number]
}

// entries reads a zone's file, if that is still as z describes it.
func (sh *shelf) entries(number int64, z *zone) (entries []fingerprint.Entry, ok bool) {
	content := make([]byte, z.bytes())
	file, err := os.Open(sh.path(number))
	if err == nil {
		defer file.Close()
		_, err = io.ReadFull(file, content)
	}
	if err == nil {
		_, entries, err = decodeZone(content)
	}
	if err != nil {
		sh.lose(number, z, err)
	}
	return entries, err == nil && sh.zone(number) == z
}

// link makes a zone's file that of another shelf, which is the same there. The caller holds writer.
func (sh *shelf) link(number int64, other *shelf, z *zone) bool {
	if os.MkdirAll(sh.dir, 0o700) != nil || os.Link(other.path(number), sh.path(number)) != nil {
		return false
	}
	sh.mu.Lock()
	defer sh.mu.Unlock()
	sh.setLocked(number, sh.newZone(number, z.header, z.bytes()))
	return true
}

// store replaces a zone's file. The caller holds writer.
func (sh *shelf) store(number int64, h header, entries []fingerprint.Entry) error {
	content, temporary := encodeZone(h, entries), sh.path(number)+".new"
	defer os.Remove(temporary)
	err := os.MkdirAll(sh.dir, 0o700)
	if err == nil {
		err = os.WriteFile(temporary, content, 0o600)
	}
	sh.mu.Lock()
	defer sh.mu.Unlock()
	if err == nil {
		err = os.Rename(temporary, sh.path(number))
	}
	if err != nil {
		return fmt.Errorf("store the index: %w", err)
	}
	sh.setLocked(number, sh.newZone(number, h, int64(len(content))))
	return nil
}

// serve says what the units are read from. Nil takes the shelf out of searches.
func (sh *shelf) serve(image diskimage.Image) {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	sh.image = image
}

// served and tables may be asked of a nil shelf.
func (sh *shelf) served() diskimage.Image {
	if sh == nil {
		return nil
	}
	sh.mu.Lock()
	defer sh.mu.Unlock()
	return sh.image
}

func (sh *shelf) tables() (tables []*fingerprint.Table) {
	if sh.served() == nil {
		return nil
	}
	sh.mu.Lock()
	defer sh.mu.Unlock()
	for _, number := range slices.Sorted(maps.Keys(sh.zones)) {
		tables = append(tables, &sh.zones[number].table)
	}
	return tables
}

// close returns once nothing writes to the folder.
func (sh *shelf) close() {
	sh.cancel()
	sh.writer.Lock()
	defer sh.writer.Unlock()
	sh.mu.Lock()
	defer sh.mu.Unlock()
	for number := range sh.zones {
		sh.setLocked(number, nil)
	}
}
