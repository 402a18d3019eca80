package ioswitch

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// Each buffer spills into its own half of the log's stage, which no client sees.
const (
	pvmSlots = rep.VolumeBlocks
	svmSlots = pvmSlots + rep.VolumeBlocks/2
)

var (
	// ErrClosed is the error of a switch that has been closed.
	ErrClosed = errors.New("the buffers have been dropped")
	// ErrCut means that no checkpoint can be made any more. A failover still can.
	ErrCut = errors.New("the primary's writes no longer arrive")
	// ErrBehind means that some of the primary's writes are still on their way.
	ErrBehind = errors.New("the primary's writes have not all arrived")

	errNotStopped = errors.New("the primary VM wrote during a checkpoint: keep it stopped from prepare until commit")
)

// Disk is one volume's part of a switch. It is safe for concurrent use.
type Disk struct {
	name   string
	log    *blocklog.Log
	store  *replica.Store
	visit  Visit
	budget *Budget

	used, activity atomic.Int64
	spilling, cut  atomic.Bool
	mergeable      chan struct{}

	// writing makes the secondary VM's writes take turns, since some read first.
	writing sync.Mutex

	mu       sync.Mutex
	err      error
	pvm, svm buffer
	// both has the blocks in both buffers that have changed since they were compared.
	both map[block]struct{}
	// out has the blocks that are being merged. Their pages are lent, and so never
	// change. A page maps to true once its buffer has let go of it.
	out  map[block]struct{}
	lent map[*page]bool
	// committed is the copy's head, received the last change forwarded, and written the last with blocks.
	committed, received, written rep.Seq
	epoch                        rep.Epoch
	size                         int64
	sealed                       bool
	merged, spilled              int64
}

// Visit calls use where it may change a copy's state.
type Visit func(use func(*replica.Store) error) error

// NewDisk returns the empty buffers of a copy. Call it where the copy may be
// changed, and hold the copy before anything else does.
func NewDisk(name string, store *replica.Store, visit Visit, budget *Budget) *Disk {
	state := store.State()
	return &Disk{
		name: name, log: store.Log(), store: store, visit: visit, budget: budget, mergeable: make(chan struct{}, 1),
		pvm: newBuffer(pvmSlots), svm: newBuffer(svmSlots), both: map[block]struct{}{},
		out: map[block]struct{}{}, lent: map[*page]bool{},
		committed: state.Head.Seq, received: state.Head.Seq, epoch: state.Head.Epoch, size: state.Size,
	}
}

// Stats describes a disk's buffers.
type Stats struct {
	PVMBytes, SVMBytes          int64
	MergedBlocks, SpilledBlocks int64
}

// Stats returns the present figures.
func (d *Disk) Stats() Stats {
	d.mu.Lock()
	defer d.mu.Unlock()
	return Stats{d.pvm.bytes, d.svm.bytes, d.merged, d.spilled}
}

// Cut says that no more changes will be forwarded.
func (d *Disk) Cut() { d.cut.Store(true) }

// Fail says that the buffers no longer make a state with the copy. Nothing is
// committed from them afterwards.
func (d *Disk) Fail(cause error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	_ = d.failLocked(cause)
}

func (d *Disk) failLocked(cause error) error {
	if d.err == nil {
		d.err = cause
	}
	return cause
}

func (d *Disk) check(err error) error {
	if err != nil {
		d.Fail(err)
	}
	return err
}

func (d *Disk) failure() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.err
}

// Forward puts the primary's next change in the PVM buffer. It keeps no reference to it.
func (d *Disk) Forward(change rep.Change) error {
	d.activity.Add(1)
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case d.err != nil:
		return d.err
	case change.Seq != d.received+1 || change.Traits != nil:
		return fmt.Errorf("change %d after %d is not a VM's next", change.Seq, d.received)
	case d.sealed && len(change.Records) > 0:
		return errNotStopped
	}
	for _, r := range change.Records {
		var err error
		switch {
		case r.Kind == blocklog.Unfetched || r.Block+r.Count > rep.VolumeBlocks:
			err = errors.New("the volume is being rolled back")
		case r.Kind == blocklog.Zero:
			err = d.zeroLocked(&d.pvm, span{r.Block, r.Block + r.Count})
		case !intact(r):
			err = fmt.Errorf("a block from %d on arrived damaged", r.Block)
		default:
			err = d.putLocked(&d.pvm, r.Block, r.Data)
		}
		if err != nil {
			return d.failLocked(err)
		}
		d.written = change.Seq
	}
	d.received, d.size = change.Seq, max(d.size, change.Size)
	return nil
}

func intact(r blocklog.Record) bool {
	_, bad := r.FirstBad()
	return !bad
}

// Write puts the secondary VM's data in the SVM buffer. Nil data stands for zeros.
func (d *Disk) Write(offset, length int64, data []byte) error {
	d.activity.Add(1)
	d.writing.Lock()
	defer d.writing.Unlock()
	for end := offset + length; offset < end; {
		first, within := block(offset/blockSize), offset%blockSize
		n := (end - offset) / blockSize * blockSize
		var part []byte
		if within != 0 || n == 0 {
			n, part = min(end-offset, blockSize-within), make([]byte, blockSize)
			if err := d.Read(first, part); err != nil {
				return err
			}
			clear(part[within:][:n])
			copy(part[within:][:n], data)
		} else if data != nil {
			part = data[:n]
		}
		if err := d.change(span{first, first + block(n/blockSize)}, part); err != nil {
			return err
		}
		if offset += n; data != nil {
			data = data[n:]
		}
	}
	return nil
}

func (d *Disk) change(s span, data []byte) (err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case d.err != nil:
		return d.err
	case data == nil:
		err = d.zeroLocked(&d.svm, s)
	default:
		err = d.putLocked(&d.svm, s.from, data)
	}
	return d.failLocked(err)
}

// Read fills p with whole blocks as the secondary VM sees them.
func (d *Disk) Read(first block, p []byte) error {
	d.activity.Add(1)
	// The buffer goes first: a merge takes a block out of it only once the log has it.
	type run struct {
		from       block
		at, length int
	}
	var stored []run
	d.mu.Lock()
	err := d.err
	for at := 0; at < len(p) && err == nil; at += blockSize {
		from := first + block(at/blockSize)
		switch e, ok := d.svm.blocks[from]; {
		case e.page != nil:
			copy(p[at:], e.page[:])
			continue
		case ok:
			from = e.slot
		case d.svm.isZero(from):
			clear(p[at:][:blockSize])
			continue
		}
		if i := len(stored) - 1; i >= 0 && stored[i].at+stored[i].length == at && stored[i].from+block(stored[i].length/blockSize) == from {
			stored[i].length += blockSize
		} else {
			stored = append(stored, run{from, at, blockSize})
		}
	}
	d.mu.Unlock()
	for _, r := range stored {
		if err == nil {
			_, err = d.log.Head().Read(r.from, p[r.at:][:r.length])
		}
	}
	return d.check(err)
}

func (d *Disk) putLocked(b *buffer, first block, data []byte) error {
	var spill []blocklog.Record
	for at := first; len(data) > 0; at, data = at+1, data[blockSize:] {
		e, had := b.blocks[at]
		if !had {
			if err := d.enterLocked(b, at); err != nil {
				return err
			}
		}
		if _, lent := d.lent[e.page]; lent {
			d.lent[e.page] = true
			e.page = nil
		}
		if e.page == nil && d.takeLocked(b, blockSize, spillAt) {
			e.page = pages.Get().(*page)
		}
		if e.page != nil {
			copy(e.page[:], data)
		} else {
			e.slot = b.slots.to
			b.slots.to++
			spill = append(spill, record(e.slot, data[:blockSize], d.committed+1))
		}
		b.blocks[at] = e
		d.noteLocked(at)
	}
	if len(spill) == 0 {
		return nil
	}
	d.spilling.Store(true)
	d.spilled += int64(len(spill))
	return d.append(spill)
}

// enterLocked makes room in the index for a block that is not in it.
func (d *Disk) enterLocked(b *buffer, at block) error {
	bytes, zero := int64(entryBytes), b.isZero(at)
	if zero {
		bytes += entryBytes
	}
	if !d.takeLocked(b, bytes, fullAt) {
		return ErrFull
	}
	if zero {
		b.unzero(at)
	}
	return nil
}

// noteLocked has a block compared if both buffers have it in memory.
func (d *Disk) noteLocked(at block) {
	if d.pvm.blocks[at].page == nil || d.svm.blocks[at].page == nil {
		return
	}
	d.both[at] = struct{}{}
	select {
	case d.mergeable <- struct{}{}:
	default:
	}
}

func (d *Disk) zeroLocked(b *buffer, s span) error {
	for _, at := range b.within(s) {
		d.removeLocked(b, at)
	}
	if !d.takeLocked(b, entryBytes, fullAt) {
		return ErrFull
	}
	b.addZeros(s)
	return nil
}

func (d *Disk) removeLocked(b *buffer, at block) {
	p := b.blocks[at].page
	delete(b.blocks, at)
	delete(d.both, at)
	d.giveLocked(b, entryBytes)
	if _, lent := d.lent[p]; lent {
		d.lent[p] = true
	} else if p != nil {
		d.freeLocked(b, p)
	}
}

func (d *Disk) freeLocked(b *buffer, p *page) {
	pages.Put(p)
	d.giveLocked(b, blockSize)
}

// dropLocked empties both buffers. No page is lent.
func (d *Disk) dropLocked() {
	for _, b := range []*buffer{&d.pvm, &d.svm} {
		for _, e := range b.blocks {
			if e.page != nil {
				pages.Put(e.page)
			}
		}
		d.giveLocked(b, b.bytes)
		*b = newBuffer(b.slots.from)
	}
	d.both = map[block]struct{}{}
	d.spilling.Store(false)
}

func record(at block, data []byte, stamp rep.Seq) blocklog.Record {
	return blocklog.Record{Kind: blocklog.Data, Block: at, Count: 1, Stamp: stamp, Data: data, Sums: []uint32{blocklog.Checksum(at, data)}}
}

// append stores blocks ahead of a failover. Those may not take the pool's reserve.
func (d *Disk) append(records []blocklog.Record) error {
	if d.log.Pressure().Full {
		return fmt.Errorf("the secondary's pool is full: %w", blocklog.ErrNoSpace)
	}
	return d.log.Append(&blocklog.Batch{Records: records})
}
