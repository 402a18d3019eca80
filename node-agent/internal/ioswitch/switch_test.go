package ioswitch

import (
	"bytes"
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

func roomy() *Budget { return &Budget{VolumeBytes: 1 << 20, NodeBytes: 1 << 20} }

func TestEqualWritesAreMergedBesideTheIO(t *testing.T) {
	p := newPair(t, 1, 1, roomy())
	v := p.volumes[0]
	ctx, stop := context.WithCancel(t.Context())
	var merging sync.WaitGroup
	merging.Go(func() { p.MergeEarly(ctx) })
	defer merging.Wait()
	defer stop()
	both := func(w write) {
		p.writePrimary(v, w)
		p.deliver(v, 1)
		p.writeSecondary(v, w)
	}
	for i := range 2000 {
		if both(p.randomWrite()); i%100 == 0 {
			time.Sleep(2 * idleAfter)
		}
		seen := make([]byte, diskBytes)
		if must(t, v.Read(0, seen)); !bytes.Equal(seen, v.svm) {
			t.Fatalf("after write %d the secondary VM reads what it did not write", i)
		}
	}
	both(write{0, diskBytes, bytes.Repeat([]byte{1}, diskBytes)})
	p.writeSecondary(v, write{0, 512, bytes.Repeat([]byte{2}, 512)})
	for left := -1; left != 0 && left != 1; time.Sleep(time.Millisecond) {
		v.mu.Lock()
		left = len(v.Disk.svm.blocks)
		v.mu.Unlock()
	}
	must(t, p.Failover())
	p.promote(asSVM)
}

func TestLimits(t *testing.T) {
	p := newPair(t, 1, 1, &Budget{VolumeBytes: 16 * blockSize, NodeBytes: 1 << 20})
	v, data := p.volumes[0], make([]byte, blockSize)
	var wantedAt, slowedAt, n int64
	var err error
	for ; err == nil; n++ {
		if err = v.Write(n*blockSize, blockSize, data); p.budget.Used() > p.budget.VolumeBytes {
			t.Fatalf("%d bytes are buffered", p.budget.Used())
		}
		if wantedAt == 0 && p.CheckpointWanted() {
			wantedAt = n
		}
		if slowedAt == 0 && v.Delay() > 0 {
			slowedAt = n
		}
	}
	if wantedAt == 0 || slowedAt <= wantedAt || n <= 2*slowedAt || !errors.Is(err, ErrFull) {
		t.Errorf("a checkpoint was wanted at block %d, writes slowed at %d, and ended at %d with %v", wantedAt, slowedAt, n, err)
	}
	if err := p.Failover(); !errors.Is(err, ErrFull) {
		t.Errorf("failover after a write was lost: %v", err)
	}
}

func TestDiscardOfAWholeVolumeTakesNoMemory(t *testing.T) {
	p := newPair(t, 1, 1, roomy())
	v := p.volumes[0]
	p.writeSecondary(v, p.randomWrite())
	must(t, v.Write(0, rep.MaxSize, nil))
	clear(v.svm)
	if used := p.budget.Used(); used > 2*entryBytes {
		t.Errorf("%d bytes are buffered", used)
	}
	must(t, p.Failover())
	p.promote(asSVM)
}

func TestCheckpointOutOfOrder(t *testing.T) {
	p := newPair(t, 1, 1, roomy())
	v := p.volumes[0]
	if err := p.Commit(); !errors.Is(err, ErrNotSealed) {
		t.Errorf("commit with no seal: %v", err)
	}
	early := v.primary.State().Head
	p.writePrimary(v, p.randomWrite())
	p.deliver(v, 1)
	if err := p.Seal([]rep.Position{early}); !errors.Is(err, errNotStopped) {
		t.Errorf("seal behind a write: %v", err)
	}
	p.seal()
	sealed := bytes.Clone(v.pvm)
	p.writePrimary(v, write{0, blockSize, bytes.Repeat([]byte{9}, blockSize)})
	if err := v.Forward(v.inFlight[0]); !errors.Is(err, errNotStopped) {
		t.Errorf("write behind a seal: %v", err)
	}
	must(t, p.Commit())
	p.promote(func(*volume) []byte { return sealed })
}

func TestBadBlockEndsTheSecondary(t *testing.T) {
	p := newPair(t, 1, 1, roomy())
	v, data := p.volumes[0], bytes.Repeat([]byte("needle.."), blockSize/8)
	p.writePrimary(v, write{0, blockSize, data})
	p.seal()
	must(t, p.Commit())
	p.fs.Corrupt(data)
	if err := v.Read(0, make([]byte, blockSize)); !errors.Is(err, blocklog.ErrCorrupt) || p.Failover() == nil {
		t.Errorf("read of a bad block: %v, and then the switch has the error %v", err, p.Err())
	}
}

func TestOlderMergeOfABlockDoesNotOvertake(t *testing.T) {
	p := newPair(t, 1, 1, roomy())
	v := p.volumes[0]
	for version := range byte(2) {
		w := write{0, blockSize, bytes.Repeat([]byte{version + 1}, blockSize)}
		p.writePrimary(v, w)
		p.deliver(v, 1)
		p.writeSecondary(v, w)
		v.loans = append(v.loans, v.lend())
	}
	p.endMerges()
	p.checkRunning()
}
