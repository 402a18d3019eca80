package lockstep

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
	"github.com/godwit-storage/godwit/node-agent/internal/ioswitch"
)

// Names implements blockio.Catalog. It leaves out the VMs' exports.
func (s *Service) Names() []string { return s.Engine.Names() }

// Open implements blockio.Catalog. NAMESPACE/NAME/VM is a volume as that VM sees
// it, and any other name is the engine's.
func (s *Service) Open(ctx context.Context, name string) (blockio.Device, error) {
	parts := strings.Split(name, "/")
	if len(parts) != 3 {
		return s.Engine.Open(ctx, name)
	}
	b := s.secondary(parts[2])
	if b == nil || !b.hasJoined() || b.vm.Namespace != parts[0] || !slices.Contains(b.vm.Volumes, parts[1]) {
		return s.openGranted(ctx, parts[0], parts[1], parts[2])
	}
	probe, err := s.Engine.Open(ctx, parts[0]+"/"+parts[1])
	if err != nil {
		return nil, err
	}
	return &export{owner: b, index: slices.Index(b.vm.Volumes, parts[1]), probe: probe}, nil
}

// export is one client of a secondary VM's disk.
type export struct {
	owner *secondary
	index int
	// probe is the volume as anyone sees it.
	probe  blockio.Device
	closed atomic.Bool

	mu sync.Mutex
	// own is the volume under the VM's grant, once it has taken over.
	own blockio.Device
	// resumeAt is when writes that are being slowed may go on.
	resumeAt time.Time
}

func (e *export) Size() int64 { return e.probe.Size() }

func (e *export) Close() {
	e.mu.Lock()
	if e.closed.Store(true); e.own != nil {
		e.own.Close()
	}
	e.mu.Unlock()
	e.probe.Close()
	e.owner.gate.retry()
}

func (e *export) Submit(r *blockio.Request) {
	g := &e.owner.gate
	if e.closed.Load() {
		finish(r, blockio.ErrShutdown)
		return
	}
	switch g.enter(r.Op.Changes(), func() { e.Submit(r) }) {
	case routeHeld:
		if e.closed.Load() {
			g.retry()
		}
	case routeReads:
		e.probe.Submit(r)
	case routeBuffers:
		e.buffer(r)
	case routeVolume:
		e.pass(r)
	}
}

func finish(r *blockio.Request, err error) {
	r.Data.Release()
	r.Data = nil
	r.Done(r, err)
}

func (e *export) buffer(r *blockio.Request) {
	d := e.owner.disks[e.index].Disk
	serve := func() {
		err := use(d, r)
		e.owner.gate.passing.Done()
		switch delay := e.pause(d, r); {
		case err != nil:
			go func() {
				e.owner.end(err)
				e.Submit(r)
			}()
		case r.Op == blockio.Read:
			r.Done(r, nil)
		case delay > 0:
			time.AfterFunc(delay, func() { finish(r, nil) })
		default:
			finish(r, nil)
		}
	}
	// What needs the disk must not hold up the requests behind it.
	if r.Op == blockio.Read || (r.Offset|r.Length)%blocklog.BlockSize != 0 {
		go serve()
	} else {
		serve()
	}
}

// pause returns how long a write's answer is kept back.
func (e *export) pause(d *ioswitch.Disk, r *blockio.Request) time.Duration {
	if r.Op != blockio.Write || !d.Spilling() {
		return 0
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	now := time.Now()
	if e.resumeAt.Before(now) {
		e.resumeAt = now
	}
	e.resumeAt = e.resumeAt.Add(d.Delay() * time.Duration(r.Length) >> 20)
	return e.resumeAt.Sub(now)
}

// use serves a request from the buffers. A flush has nothing to do: a failover syncs them all.
func use(d *ioswitch.Disk, r *blockio.Request) error {
	const blockSize = blocklog.BlockSize
	switch r.Op {
	case blockio.Write:
		return d.Write(r.Offset, r.Length, r.Data.B)
	case blockio.Zero:
		return d.Write(r.Offset, r.Length, nil)
	case blockio.Status:
		r.Extents = []blockio.Extent{{Length: r.Length}}
	case blockio.Read:
		within := r.Offset % blockSize
		r.Data = buffer.Get(int((within + r.Length + blockSize - 1) / blockSize * blockSize))
		err := d.Read(blocklog.Block(r.Offset/blockSize), r.Data.B)
		r.Data.B = r.Data.B[within:][:r.Length]
		return err
	}
	return nil
}

func (e *export) pass(r *blockio.Request) {
	e.mu.Lock()
	defer e.mu.Unlock()
	err := blockio.ErrShutdown
	if vm := e.owner.vm; e.own == nil && !e.closed.Load() {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		e.own, err = e.owner.openGranted(ctx, vm.Namespace, vm.Volumes[e.index], vm.ID)
	}
	if e.own == nil {
		finish(r, err)
	} else {
		e.own.Submit(r)
	}
}

// openGranted opens a volume for the VM that is its primary, on this node.
func (s *Service) openGranted(ctx context.Context, namespace, name, vm string) (blockio.Device, error) {
	v, err := s.Registry.Known(namespace, name)
	if err != nil || vm == "" || v.Pair.Primary.VM != vm || v.Pair.Primary.Node != s.node {
		return nil, errors.Join(fmt.Errorf("%s/%s for the VM %q: %w", namespace, name, vm, blockio.ErrNotFound), err)
	}
	return s.Engine.OpenGrant(ctx, string(v.ID), uint64(v.Pair.Grant))
}
