package ioswitch

import (
	"context"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	// idleAfter is how long neither VM must have used a disk for it to count as idle.
	idleAfter = 5 * time.Millisecond
	// batchBlocks bounds one append, and so how long a merge holds up a commit.
	batchBlocks = 256
)

// MergeEarly is the lightweight checkpoint. Until ctx ends, it moves the blocks that
// are equal in both buffers to disk whenever the VM is idle or memory is short.
// Both VMs see them there, so it is right whichever survives.
func (s *Switch) MergeEarly(ctx context.Context) {
	var all sync.WaitGroup
	for _, d := range s.disks {
		all.Go(func() {
			for d.awaitChance(ctx) {
				s.merge(d)
			}
		})
	}
	all.Wait()
}

func (d *Disk) awaitChance(ctx context.Context) bool {
	select {
	case <-d.mergeable:
	case <-ctx.Done():
	}
	for seen := int64(-1); ctx.Err() == nil && !d.past(mergeAt); time.Sleep(idleAfter) {
		before := seen
		if seen = d.activity.Load(); seen == before {
			break
		}
	}
	return ctx.Err() == nil
}

// merge works through the candidates on all cores, and syncs so that the commit need not.
func (s *Switch) merge(d *Disk) {
	var cores sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		cores.Go(func() {
			for more := true; more; {
				s.stepping.RLock()
				l := d.lend()
				d.settle(l, d.storeEqual(l))
				s.stepping.RUnlock()
				more = len(l.twins) == batchBlocks
			}
		})
	}
	cores.Wait()
	_ = d.check(d.log.Sync()) // the next use of the disk reports it
}

// twin is one block as each buffer had it.
type twin struct {
	at       block
	pvm, svm *page
	stored   bool
}

// loan is a batch of candidates. The buffers go on changing while it is out.
type loan struct {
	twins []twin
	stamp rep.Seq
}

func (d *Disk) lend() (l loan) {
	d.mu.Lock()
	defer d.mu.Unlock()
	l.stamp = d.received
	for at := range d.both {
		if len(l.twins) == batchBlocks || d.err != nil {
			break
		}
		// An older loan of the block must not be stored after this one.
		if _, out := d.out[at]; out {
			continue
		}
		delete(d.both, at)
		if t := (twin{at: at, pvm: d.pvm.blocks[at].page, svm: d.svm.blocks[at].page}); t.pvm != nil && t.svm != nil {
			d.lent[t.pvm], d.lent[t.svm], d.out[at] = false, false, struct{}{}
			l.twins = append(l.twins, t)
		}
	}
	return l
}

func (d *Disk) storeEqual(l loan) error {
	slices.SortFunc(l.twins, func(a, b twin) int { return int(a.at) - int(b.at) })
	var records []blocklog.Record
	for i := range l.twins {
		if t := &l.twins[i]; *t.pvm == *t.svm {
			t.stored, records = true, append(records, record(t.at, t.pvm[:], l.stamp))
		}
	}
	if len(records) == 0 {
		return nil
	}
	return d.append(records)
}

// settle takes a loan back. A stored block leaves each buffer that still has that data.
func (d *Disk) settle(l loan, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	_ = d.failLocked(err)
	for _, t := range l.twins {
		stored := t.stored && err == nil
		d.returnLocked(&d.pvm, t.at, t.pvm, stored)
		d.returnLocked(&d.svm, t.at, t.svm, stored)
		if delete(d.out, t.at); stored {
			d.merged++
		}
		if _, changed := d.both[t.at]; changed {
			d.noteLocked(t.at)
		}
	}
}

func (d *Disk) returnLocked(b *buffer, at block, p *page, stored bool) {
	replaced := d.lent[p]
	delete(d.lent, p)
	if replaced {
		d.freeLocked(b, p)
	} else if stored {
		d.removeLocked(b, at)
	}
}
