package shards

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/google/uuid"

	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/repository/shard"
	"github.com/godwit-storage/godwit/node-agent/internal/disk"
)

// No key starts with a dot.
const (
	epochName   = ".epoch"
	draftPrefix = ".new-"
)

// folder is one repository's shards.
type folder struct {
	*Service
	dir   string
	bytes atomic.Int64

	// fence is held for reading by each request, and guards epoch and run.
	fence sync.RWMutex
	epoch int64 // Zero until it is loaded.
	run   string

	// naming is held while a name is made, replaced or removed.
	naming sync.Mutex
}

func (f *folder) path(key string) string { return filepath.Join(f.dir, key) }

// footprint rounds up to the file system's usual block.
func footprint(size int64) int64 { return max(1, (size+4095)/4096) * 4096 }

func (f *folder) charge(bytes int64) {
	f.bytes.Add(bytes)
	f.used.Add(bytes)
	f.pool.Charge(bytes)
}

// tally sums the shards under dir, and removes the drafts that a crash left.
func (f *folder) tally(dir string) (bytes int64) {
	entries, _ := f.fs.List(dir)
	for _, e := range entries {
		switch path := filepath.Join(dir, e.Name); {
		case e.IsDir:
			bytes += f.tally(path)
		case strings.HasPrefix(e.Name, draftPrefix):
			_ = f.fs.Remove(path) // Or else the next start does.
		case e.Name[0] != '.':
			bytes += footprint(e.Size)
		}
	}
	return bytes
}

// enter takes the fence for reading, unless it fails.
func (f *folder) enter(epoch int64) error {
	if epoch < 1 {
		return fmt.Errorf("%d is not an epoch", epoch)
	}
	for {
		f.fence.RLock()
		known := f.epoch
		if known == epoch {
			return nil
		}
		f.fence.RUnlock()
		if known > epoch {
			return stale(epoch, known)
		}
		f.fence.Lock()
		err := f.advanceLocked(epoch)
		f.fence.Unlock()
		if err != nil {
			return err
		}
	}
}

func stale(epoch, known int64) error {
	return call.Refuse(shard.ReasonStale, "the repository's nodes have changed: the request has epoch %d, not %d", epoch, known)
}

func (f *folder) advanceLocked(epoch int64) error {
	if f.epoch == 0 {
		// An unreadable file counts as none: the controller's next call mends it.
		text, _ := disk.ReadFile(f.fs, f.path(epochName))
		var err error
		if f.epoch, err = decodeEpoch(text); err != nil {
			return fmt.Errorf("%s: %w", f.dir, err)
		}
	}
	if f.epoch > epoch {
		return stale(epoch, f.epoch)
	}
	if f.epoch == epoch {
		return nil
	}
	err := f.fs.MkdirAll(f.dir)
	if err == nil {
		err = disk.WriteAtomic(f.fs, f.path(epochName), encodeEpoch(epoch))
	}
	if err == nil {
		f.epoch = epoch
	}
	return err
}

// noticeWipe starts afresh if the folder was removed under the running agent.
func (f *folder) noticeWipe() {
	if _, err := f.read(epochName, 0); !errors.Is(err, disk.ErrNotExist) {
		return
	}
	f.fence.Lock()
	defer f.fence.Unlock()
	f.epoch, f.run = 0, uuid.NewString()
	f.charge(f.tally(f.dir) - f.bytes.Load())
}

// drop keeps the epoch, so that a writer who takes the node for a member is still refused.
func (f *folder) drop(epoch int64) error {
	f.fence.Lock()
	defer f.fence.Unlock()
	if err := f.advanceLocked(epoch); err != nil {
		return err
	}
	entries, err := f.fs.List(f.dir)
	for _, e := range entries {
		if e.Name != epochName {
			err = errors.Join(err, f.fs.RemoveAll(f.path(e.Name)))
		}
	}
	f.run = uuid.NewString()
	f.charge(f.tally(f.dir) - f.bytes.Load())
	return errors.Join(err, f.fs.SyncDir(f.dir))
}

// contents is the start of a file, and its whole length.
type contents struct {
	start []byte
	size  int64
}

func (f *folder) read(key string, limit int64) (c contents, err error) {
	file, err := f.fs.Open(f.path(key))
	if err != nil {
		return c, err
	}
	defer file.Close()
	if c.size, err = file.Size(); err != nil {
		return c, err
	}
	if c.start = make([]byte, min(c.size, limit)); len(c.start) > 0 {
		_, err = file.ReadAt(c.start, 0)
	}
	return c, err
}

// footprintOf is zero if there is no such shard.
func (f *folder) footprintOf(key string) int64 {
	c, err := f.read(key, 0)
	if err != nil {
		return 0
	}
	return footprint(c.size)
}
