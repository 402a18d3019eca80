package blocklog

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/godwit-storage/godwit/node-agent/internal/disk"
)

// Names in a pool's folder that start with a dot are the pool's own.
const (
	ballastName   = ".ballast"
	newPrefix     = ".new-"
	removedPrefix = ".removed-"
)

// PoolOptions are a node's limits. The zero value gives the defaults.
type PoolOptions struct {
	// Capacity bounds the bytes of all logs, through Pressure. With 0 the file
	// system is the only limit.
	Capacity int64
	// CacheBytes bounds the memory for the maps of all logs. The default is 256 MiB.
	CacheBytes int64
	// Reserve is the part of the capacity that is kept for compaction. The
	// default is an eighth up to 512 MiB, and at least a fiftieth.
	Reserve int64
	// OpenFiles bounds the descriptors of files that are not in use. The default is 1024.
	OpenFiles int
}

// Pool is the logs in one folder, which share space, a cache and descriptors.
// It is safe for concurrent use. A folder must have only one Pool at a time.
type Pool struct {
	fs      disk.FS
	dir     string
	space   space
	cache   *pageCache
	handles handleTable

	openings, openLogs atomic.Int64

	mu      sync.Mutex
	tenants map[string]*tenant
	open    []*Log // Replaced on each change, so it can be read without mu.
}

// tenant is a log's entry in its pool, whether it is open or not.
type tenant struct {
	name     string
	busy     bool  // Open, or being created or removed. Guarded by Pool.mu.
	promised int64 // Guarded by space.mu.
	used     atomic.Int64
}

// NewPool makes the folder if need be, and finishes what a crash interrupted.
func NewPool(fs disk.FS, dir string, o PoolOptions) (*Pool, error) {
	if o.Capacity < 0 || o.CacheBytes < 0 || o.Reserve < 0 || o.OpenFiles < 0 {
		return nil, fmt.Errorf("negative pool option in %+v: %w", o, ErrInvalid)
	}
	p := &Pool{
		fs:      fs,
		dir:     dir,
		space:   space{fs: fs, dir: dir, options: o, ballastPath: filepath.Join(dir, ballastName)},
		cache:   newPageCache(cmp.Or(o.CacheBytes, 256<<20)),
		handles: handleTable{fs: fs, limit: cmp.Or(o.OpenFiles, 1024)},
		tenants: map[string]*tenant{},
	}
	if err := p.load(); err != nil {
		return nil, fmt.Errorf("open pool %s: %w", dir, err)
	}
	return p, nil
}

func (p *Pool) load() error {
	if err := p.fs.MkdirAll(p.dir); err != nil {
		return err
	}
	// A rename that a killed process left must be durable before files go on
	// its word, or a power cut could bring back half a log.
	if err := p.fs.SyncDir(p.dir); err != nil {
		return err
	}
	entries, err := p.fs.List(p.dir)
	if err != nil {
		return err
	}
	for _, e := range entries {
		switch {
		case strings.HasPrefix(e.Name, newPrefix), strings.HasPrefix(e.Name, removedPrefix):
			if err := p.fs.RemoveAll(filepath.Join(p.dir, e.Name)); err != nil {
				return err
			}
		case e.IsDir && validName(e.Name):
			t := &tenant{name: e.Name}
			p.tenants[e.Name] = t
			// A folder that cannot be listed is that log's trouble, and Open reports it.
			files, _ := p.fs.List(filepath.Join(p.dir, e.Name))
			for _, f := range files {
				p.space.setUsed(t, t.used.Load()+f.Size)
			}
		}
	}
	return p.space.init()
}

// Usage returns the pool's size, the bytes that its logs take, open or not, and
// the bytes that new data may still take, which leaves out the reserve.
func (p *Pool) Usage() (capacity, used, free int64) {
	r := p.space.measure()
	return r.capacity, p.space.used.Load(), max(0, r.data)
}

// PoolStats describes a pool, in bytes.
type PoolStats struct {
	// Capacity, Used and Free are as in Usage.
	Capacity, Used, Free int64
	// Charged lies beside the logs.
	Charged int64
}

// Stats goes by the last look at the file system, and so never waits for it.
func (p *Pool) Stats() PoolStats {
	s := &p.space
	s.mu.Lock()
	defer s.mu.Unlock()
	r := s.roomLocked()
	return PoolStats{Capacity: r.capacity, Used: s.used.Load(), Free: max(0, r.data), Charged: s.charged.Load()}
}

// Charge counts bytes that lie beside the logs against the capacity.
func (p *Pool) Charge(bytes int64) { p.space.charged.Add(bytes) }

func validName(name string) bool {
	return name != "" && name[0] != '.' && len(name) <= 200 && !strings.ContainsAny(name, "/\x00")
}

// occupy gives the caller the sole use of a name, until vacate.
func (p *Pool) occupy(name string) (*tenant, error) {
	if !validName(name) {
		return nil, fmt.Errorf("log name %q: %w", name, ErrInvalid)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	t := p.tenants[name]
	if t == nil {
		t = &tenant{name: name}
		p.tenants[name] = t
	}
	if t.busy {
		return nil, fmt.Errorf("log %s is in use: %w", name, ErrInvalid)
	}
	t.busy = true
	return t, nil
}

func (p *Pool) vacate(t *tenant) {
	p.mu.Lock()
	defer p.mu.Unlock()
	t.busy = false
	if t.used.Load() == 0 {
		delete(p.tenants, t.name)
	}
	p.open = slices.DeleteFunc(slices.Clone(p.open), func(l *Log) bool { return l.tenant == t })
	p.openLogs.Store(int64(len(p.open)))
}

func (p *Pool) anyCanMakeRoom(room room) bool {
	p.mu.Lock()
	open := p.open
	p.mu.Unlock()
	return slices.ContainsFunc(open, func(l *Log) bool { return l.canMakeRoom(room) })
}

func (p *Pool) exists(name string) (bool, error) {
	_, err := p.fs.List(filepath.Join(p.dir, name))
	if errors.Is(err, disk.ErrNotExist) {
		return false, nil
	}
	return err == nil, err
}

// Create makes a log with its first notes, durably, and opens it. After a crash
// the log exists whole or not at all.
func (p *Pool) Create(name string, o Options, notes []Note) (*Log, error) {
	t, err := p.occupy(name)
	if err != nil {
		return nil, err
	}
	if err := p.space.withoutBallast(func() error { return p.create(name, notes) }); err != nil {
		p.vacate(t)
		return nil, fmt.Errorf("create log %s: %w", name, failedIfSync(err))
	}
	return p.openTenant(t, o)
}

func (p *Pool) create(name string, notes []Note) error {
	if err := checkBatch(&Batch{Notes: notes}); err != nil {
		return err
	}
	if exists, err := p.exists(name); err != nil || exists {
		return cmp.Or(err, ErrExist)
	}
	var id [8]byte
	rand.Read(id[:])
	// With no zero byte in it, a sector that was never written is no part of it.
	m := manifest{logID: le.Uint64(id[:]) | 0x0101010101010101, nextFile: 1, layers: []layer{{}}, notes: notes}
	draft := filepath.Join(p.dir, newPrefix+name)
	for _, step := range []func() error{
		func() error { return p.fs.RemoveAll(draft) },
		func() error { return p.fs.MkdirAll(draft) },
		func() error {
			return disk.WriteAtomic(p.fs, filepath.Join(draft, markName), appendMark(nil, m.logID, 0))
		},
		func() error { return disk.WriteAtomic(p.fs, filepath.Join(draft, checkpointName), m.encode()) },
		func() error { return p.fs.Rename(draft, filepath.Join(p.dir, name)) },
	} {
		if err := step(); err != nil {
			_ = p.fs.RemoveAll(draft) // Or else the next NewPool does.
			return err
		}
	}
	return nil // Opening it syncs the name.
}

// Open recovers a log. It returns ErrNotExist if there is none, and ErrCorrupt
// or ErrUnsupported without having changed it.
func (p *Pool) Open(name string, o Options) (*Log, error) {
	t, err := p.occupy(name)
	if err != nil {
		return nil, err
	}
	if exists, err := p.exists(name); !exists {
		p.vacate(t)
		return nil, fmt.Errorf("open log %s: %w", name, cmp.Or(err, ErrNotExist))
	}
	return p.openTenant(t, o)
}

func (p *Pool) openTenant(t *tenant, o Options) (*Log, error) {
	l := newLog(p, t, filepath.Join(p.dir, t.name), o)
	err := p.fs.SyncDir(p.dir)
	if err == nil {
		err = l.recover()
	}
	if err != nil {
		_ = l.Close()
		return nil, fmt.Errorf("open log %s: %w", t.name, failedIfSync(err))
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.open = append(slices.Clone(p.open), l)
	p.openLogs.Store(int64(len(p.open)))
	return l, nil
}

// Remove deletes a closed log, also on a full disk. After a crash the log exists
// whole or not at all. It succeeds if there is no such log.
func (p *Pool) Remove(name string) error {
	t, err := p.occupy(name)
	if err != nil {
		return err
	}
	defer p.vacate(t)
	if err := p.space.withAllBallast(func() error { return p.remove(name) }); err != nil {
		return fmt.Errorf("remove log %s: %w", name, failedIfSync(err))
	}
	p.space.setUsed(t, 0)
	p.space.measure()
	return nil
}

func (p *Pool) remove(name string) error {
	removed := filepath.Join(p.dir, removedPrefix+name)
	// The first pass clears the way, if an earlier call was interrupted.
	if err := p.purge(removed); err != nil {
		return err
	}
	err := p.fs.Rename(filepath.Join(p.dir, name), removed)
	if errors.Is(err, disk.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	return p.purge(removed)
}

// purge deletes a folder once the rename that condemned it is durable.
func (p *Pool) purge(path string) error {
	if err := p.fs.SyncDir(p.dir); err != nil {
		return err
	}
	return p.fs.RemoveAll(path)
}
