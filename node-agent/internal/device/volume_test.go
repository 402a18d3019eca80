package device

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
)

const revokedGrant = 13

type mode string

const (
	working mode = "working"
	holding mode = "holding"
	full    mode = "full"
)

// counts says what has reached the volumes of one agent.
type counts struct {
	Held, Writes, Flushes, FUAs int
	ZeroedBytes                 int64
}

// fileSource keeps each volume in a file. It has not heard of one that has none.
// With an engine, the file gives only the volume's size.
type fileSource struct {
	dir    string
	engine *engine.Engine

	mu     sync.Mutex
	mode   mode
	counts counts
	held   map[*blockio.Request]*fileVolume
}

type fileVolume struct {
	source  *fileSource
	file    *os.File
	revoked bool
	// handle is the engine's, if there is an engine.
	handle blockio.Device
	closed atomic.Bool
}

func (s *fileSource) OpenGrant(ctx context.Context, volume string, grant uint64) (blockio.Device, error) {
	if s.engine != nil {
		opened, err := s.engine.OpenGrant(ctx, volume, grant)
		return &fileVolume{source: s, handle: opened}, err
	}
	for {
		if file, err := os.OpenFile(filepath.Join(s.dir, volume), os.O_RDWR, 0); err == nil {
			return &fileVolume{source: s, file: file, revoked: grant == revokedGrant}, nil
		}
		if !ctxtime.Sleep(ctx, 10*time.Millisecond) {
			return nil, ctx.Err()
		}
	}
}

func (s *fileSource) snapshot() counts {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.counts.Held = len(s.held)
	return s.counts
}

func (s *fileSource) setMode(m mode) {
	s.mu.Lock()
	held := s.held
	s.mode, s.held = m, map[*blockio.Request]*fileVolume{}
	s.mu.Unlock()
	for r, v := range held {
		v.Submit(r)
	}
}

func (v *fileVolume) Size() int64 {
	if v.handle != nil {
		return v.handle.Size()
	}
	size, _ := unix.Seek(int(v.file.Fd()), 0, unix.SEEK_END)
	return size
}

func (v *fileVolume) Submit(r *blockio.Request) {
	if v.closed.Load() {
		panic("a request was submitted after Close")
	}
	s := v.source
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.mode == holding:
		s.held[r] = v
		return
	case v.revoked:
		go r.Done(r, errors.New("revoked"))
		return
	case s.mode == full && r.Op == blockio.Write:
		go r.Done(r, blockio.ErrNoSpace)
		return
	case r.Op == blockio.Write:
		s.counts.Writes++
	case r.Op == blockio.Flush:
		s.counts.Flushes++
	case r.Op == blockio.Zero:
		s.counts.ZeroedBytes += r.Length
	}
	if r.FUA {
		s.counts.FUAs++
	}
	if v.handle != nil {
		v.handle.Submit(r)
		return
	}
	go func() { r.Done(r, v.perform(r)) }()
}

func (v *fileVolume) perform(r *blockio.Request) (err error) {
	switch r.Op {
	case blockio.Read:
		r.Data = buffer.Get(int(r.Length))
		_, err = v.file.ReadAt(r.Data.B, r.Offset)
	case blockio.Write:
		_, err = v.file.WriteAt(r.Data.B, r.Offset)
		r.Data.Release()
	case blockio.Status:
		r.Extents = []blockio.Extent{{Length: r.Length}}
	case blockio.Zero:
		err = unix.Fallocate(int(v.file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, r.Offset, r.Length)
	}
	return err
}

// Close fails what is held, as the engine does.
func (v *fileVolume) Close() {
	v.closed.Store(true)
	if v.handle != nil {
		v.handle.Close()
	}
	v.source.mu.Lock()
	defer v.source.mu.Unlock()
	for r, owner := range v.source.held {
		if owner == v {
			delete(v.source.held, r)
			r.Done(r, blockio.ErrShutdown)
		}
	}
}
