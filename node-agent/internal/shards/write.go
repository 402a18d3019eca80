package shards

import (
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/google/uuid"
	"golang.org/x/sync/errgroup"

	"github.com/godwit-storage/godwit/internal/repository/shard"
	"github.com/godwit-storage/godwit/node-agent/internal/disk"
)

// syncsAtOnce lets the file system's journal commit a whole batch in one go.
const syncsAtOnce = 32

// draft is a shard that does not have its name yet.
type draft struct {
	shard.Item
	header shard.Header
	stored *shard.Stored
	path   string
	file   disk.File
}

// kept reports whether a sound shard that is there already serves in place of d.
// Replacing one shard of a stripe with another could leave too few different ones.
func (f *folder) kept(d *draft) bool {
	c, err := f.read(d.Key, shard.MaxBytes)
	if err != nil {
		return false
	}
	h, _, err := shard.Decode(d.Key, c.start)
	if err != nil || h.Stripe() != d.header.Stripe() || (d.Replace && h != d.header) {
		return false
	}
	d.stored.Index = h.Index
	return true
}

func (f *folder) put(items []shard.Item) ([]shard.Stored, error) {
	stored := make([]shard.Stored, len(items))
	dirs := map[string]bool{}
	var drafts []*draft
	var bytes int64
	urgent := true
	for i, item := range items {
		h, _, err := shard.Decode(item.Key, item.Shard)
		if err != nil {
			return nil, err
		}
		stored[i].Index = h.Index
		// A shard that is kept may have got its name only just now.
		dirs[filepath.Dir(f.path(item.Key))] = true
		if d := (&draft{Item: item, header: h, stored: &stored[i]}); !f.kept(d) {
			drafts, bytes, urgent = append(drafts, d), bytes+footprint(int64(len(item.Shard))), urgent && item.Urgent
		}
	}
	if err := f.admit(bytes, urgent); err != nil {
		return nil, err
	}
	defer func() {
		for _, d := range drafts {
			if d.file != nil {
				_ = d.file.Close()
			}
			if d.path != "" {
				_ = f.fs.Remove(d.path) // Or else the next start does.
			}
		}
		f.charge(-bytes)
	}()
	if err := f.write(drafts); err != nil {
		return nil, err
	}
	for _, d := range drafts {
		if err := f.name(d); err != nil {
			return nil, err
		}
	}
	return stored, f.syncDirs(dirs, func() {})
}

func (f *folder) admit(bytes int64, urgent bool) error {
	if bytes == 0 {
		return nil
	}
	f.admitting.Lock()
	defer f.admitting.Unlock()
	room, urgentRoom := f.room()
	if urgent {
		room = urgentRoom
	}
	if bytes > room {
		return fmt.Errorf("%w for checkpoints, which may take half of a pool and leave the last of it to volumes", disk.ErrNoSpace)
	}
	f.charge(bytes)
	return nil
}

// write syncs only when all is written, so that the syncs share their work.
func (f *folder) write(drafts []*draft) error {
	for _, d := range drafts {
		dir := filepath.Dir(f.path(d.Key))
		f.naming.Lock() // Nobody may use a new folder before it is durable.
		err := f.fs.MkdirAll(dir)
		f.naming.Unlock()
		if err != nil {
			return err
		}
		d.path = filepath.Join(dir, draftPrefix+uuid.NewString())
		if d.file, err = f.fs.Create(d.path); err != nil {
			return err
		}
		if _, err := d.file.WriteAt(d.Shard, 0); err != nil {
			return err
		}
	}
	var group errgroup.Group
	group.SetLimit(syncsAtOnce)
	for _, d := range drafts {
		group.Go(func() error {
			err := d.file.Sync()
			if err == nil && len(d.Shard) > 32<<10 {
				_ = d.file.DropCache() // The memory is of more use to the volumes.
			}
			return err
		})
	}
	return group.Wait()
}

func (f *folder) name(d *draft) error {
	f.naming.Lock()
	defer f.naming.Unlock()
	old := f.footprintOf(d.Key)
	if old > 0 && f.kept(d) {
		return nil
	}
	if err := f.fs.Rename(d.path, f.path(d.Key)); err != nil {
		return err
	}
	d.path = ""
	f.charge(footprint(int64(len(d.Shard))) - old)
	return nil
}

// syncDirs goes one by one: a journal commits them all with the first, and without
// one, many at once hold up the guests' writes.
func (f *folder) syncDirs(dirs map[string]bool, between func()) (err error) {
	for dir := range dirs {
		between()
		err = errors.Join(err, f.fs.SyncDir(dir))
	}
	return err
}

// remove is in no hurry, and leaves most of a core to the guests.
func (f *folder) remove(keys []string) (err error) {
	dirs, rest := map[string]bool{}, restNowAndThen()
	defer func() { err = errors.Join(err, f.syncDirs(dirs, rest)) }()
	for _, key := range keys {
		rest()
		f.naming.Lock()
		old := f.footprintOf(key)
		err := f.fs.Remove(f.path(key))
		f.naming.Unlock()
		if errors.Is(err, disk.ErrNotExist) {
			continue
		} else if err != nil {
			return err
		}
		f.charge(-old)
		dirs[filepath.Dir(f.path(key))] = true
	}
	return nil
}

// restNowAndThen returns a function to call between the steps of a job, which pauses after each spell of work.
func restNowAndThen() func() {
	const spell, pause = 300 * time.Microsecond, time.Millisecond
	began := time.Now()
	return func() {
		if time.Since(began) > spell {
			time.Sleep(pause)
			began = time.Now()
		}
	}
}
