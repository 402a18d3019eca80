// Package ioswitch is the secondary's side of a fault-tolerant VM pair, after "A
// Fast, General Storage Replication Protocol for Active-Active Virtual Machine Fault
// Tolerance". The primary VM's writes wait in the PVM buffer, the secondary VM's in
// the SVM buffer, and the secondary VM reads its own buffer and then the disk.
//
// A commit makes the disks the primary VM's, and a failover the secondary VM's.
// Either takes effect on all of a VM's disks or on none, wherever the node crashes.
package ioswitch

import (
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// syncBlocks is how much of a buffer is written before its sync starts beside the rest.
const syncBlocks = 16 * batchBlocks

// ErrNotSealed means that a commit had no Seal before it.
var ErrNotSealed = errors.New("the primary has not prepared this checkpoint")

// Switch is the disks of one secondary VM. It is safe for concurrent use, but that
// VM must have no request in flight during Commit, Failover or Close.
type Switch struct {
	disks []*Disk
	// stepping is held for writing while the buffers are applied, and for reading by a merge.
	stepping sync.RWMutex
}

// New returns a switch over disks whose copies are held.
func New(disks []*Disk) *Switch { return &Switch{disks: disks} }

// Err returns why the secondary VM cannot go on, or nil.
func (s *Switch) Err() error {
	for _, d := range s.disks {
		if err := d.failure(); err != nil {
			return err
		}
	}
	return nil
}

// Cut reports whether the primary's writes have stopped coming for good.
func (s *Switch) Cut() bool {
	return slices.ContainsFunc(s.disks, func(d *Disk) bool { return d.cut.Load() })
}

// CheckpointWanted reports whether the buffers are nearing a limit.
func (s *Switch) CheckpointWanted() bool {
	return slices.ContainsFunc(s.disks, func(d *Disk) bool { return d.past(checkpointAt) || d.spilling.Load() })
}

// Seal ends the PVM buffers at the heads that the stopped primary VM's disks have.
// After ErrBehind it can be called again.
func (s *Switch) Seal(heads []rep.Position) error {
	if len(heads) != len(s.disks) {
		return fmt.Errorf("%d heads for %d disks", len(heads), len(s.disks))
	}
	for i, d := range s.disks {
		if err := d.seal(heads[i]); err != nil {
			return err
		}
	}
	return nil
}

func (d *Disk) seal(head rep.Position) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case d.err != nil:
		return d.err
	case head.Epoch != d.epoch || d.received < head.Seq && d.cut.Load():
		return ErrCut
	case d.received < head.Seq:
		return ErrBehind
	case d.written > head.Seq:
		return errNotStopped
	}
	d.sealed = true
	return nil
}

// Commit makes the sealed PVM buffers durable, and drops the SVM buffers. After any
// error but ErrNotSealed the switch has failed.
func (s *Switch) Commit() error { return s.step(false) }

// Failover makes the SVM buffers durable, drops the PVM buffers, and closes the switch.
func (s *Switch) Failover() error {
	err := s.step(true)
	s.Close()
	return err
}

// Close drops the buffers. Nothing is appended to a log once it has returned.
func (s *Switch) Close() {
	s.stepping.Lock()
	defer s.stepping.Unlock()
	for _, d := range s.disks {
		d.mu.Lock()
		_ = d.failLocked(ErrClosed)
		d.dropLocked()
		d.mu.Unlock()
	}
}

func (s *Switch) step(fork bool) error {
	s.stepping.Lock()
	defer s.stepping.Unlock()
	steps := make([]replica.Step, len(s.disks))
	for i, d := range s.disks {
		var err error
		if steps[i], err = d.begin(fork); err != nil {
			return err
		}
	}
	err := s.apply(steps)
	for i, d := range s.disks {
		d.mu.Lock()
		if err != nil || !fork {
			_ = d.failLocked(err)
			d.dropLocked()
			d.committed, d.sealed = steps[i].Seq, false
		}
		d.mu.Unlock()
	}
	return err
}

// begin returns the step that a buffer leads to. The disk is sealed, so neither
// buffer changes until the step has ended.
func (d *Disk) begin(fork bool) (replica.Step, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	step := replica.Step{Seq: d.received, Size: d.size, Fork: fork}
	if fork {
		// Above the stamp of every block that was merged.
		step.Seq, d.sealed = step.Seq+1, true
	}
	if d.err == nil && !d.sealed {
		return step, ErrNotSealed
	}
	return step, d.err
}

func (s *Switch) apply(steps []replica.Step) error {
	first := s.disks[0]
	advance := func(i int, d *Disk) error {
		return d.visit(func(store *replica.Store) error { return store.Advance(steps[i]) })
	}
	if len(s.disks) == 1 {
		// A log keeps a prefix of its batches, so it needs no decision.
		if err := first.flush(steps[0]); err != nil {
			return err
		}
		if err := advance(0, first); err != nil {
			return err
		}
		return first.log.Sync()
	}
	decision := replica.Decision{First: first.name, Token: []byte(rand.Text())}
	err := s.each(func(i int, d *Disk) error {
		if err := d.flush(steps[i]); err != nil {
			return err
		}
		if err := d.visit(func(store *replica.Store) error { return store.Prepare(steps[i], decision) }); err != nil {
			return err
		}
		return d.log.Sync()
	})
	if err == nil {
		err = first.store.Decide(decision)
	}
	if err != nil {
		return err
	}
	// The decision's file may go with the first copy, or to another pair, so none waits for the next sync.
	return s.each(func(i int, d *Disk) error {
		if err := advance(i, d); err != nil {
			return err
		}
		return d.log.Sync()
	})
}

func (s *Switch) each(do func(int, *Disk) error) error {
	var all errgroup.Group
	for i, d := range s.disks {
		all.Go(func() error { return do(i, d) })
	}
	return all.Wait()
}

// flush appends the buffer that a step keeps, and empties the stage.
func (d *Disk) flush(step replica.Step) (err error) {
	b, store := &d.pvm, d.append
	if step.Fork {
		// The secondary VM has been told that these writes are done.
		b, store = &d.svm, func(records []blocklog.Record) error { return d.log.Append(&blocklog.Batch{Records: records}) }
	}
	var syncs errgroup.Group
	syncs.SetLimit(1)
	defer func() { err = errors.Join(err, syncs.Wait()) }()
	written := 0
	for batch := range slices.Chunk(slices.Sorted(maps.Keys(b.blocks)), batchBlocks) {
		records := make([]blocklog.Record, len(batch))
		for i, at := range batch {
			e := b.blocks[at]
			if e.page == nil {
				e.page = new(page)
				if _, err := d.log.Head().Read(e.slot, e.page[:]); err != nil {
					return err
				}
			}
			records[i] = record(at, e.page[:], step.Seq)
		}
		if err := store(records); err != nil {
			return err
		}
		if written += len(batch); written >= syncBlocks && syncs.TryGo(d.log.Sync) {
			written = 0
		}
	}
	zeros := slices.DeleteFunc(append(slices.Clone(b.zeros), d.pvm.slots, d.svm.slots), func(s span) bool { return s.from == s.to })
	for batch := range slices.Chunk(zeros, batchBlocks) {
		records := make([]blocklog.Record, len(batch))
		for i, s := range batch {
			records[i] = blocklog.Record{Kind: blocklog.Zero, Block: s.from, Count: s.to - s.from, Stamp: step.Seq}
		}
		if err := d.log.Append(&blocklog.Batch{Records: records}); err != nil {
			return err
		}
	}
	return nil
}
