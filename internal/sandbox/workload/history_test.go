package workload

import (
	"bytes"
	"errors"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/godwit-storage/godwit/internal/nbdclient"
)

const historyBytes = 1 << 20

// mishap is what a fickle disk does to one write of several sectors: it stores a share of it, and answers.
type mishap struct {
	share  float64
	answer error
}

type fickleDisk struct {
	content []byte
	next    atomic.Pointer[mishap]
}

func (d *fickleDisk) ReadAt(p []byte, at int64) (int, error) { return copy(p, d.content[at:]), nil }
func (d *fickleDisk) Flush() error                           { return nil }
func (d *fickleDisk) Trim(at, n int64) error                 { return d.WriteZeroes(at, n) }

func (d *fickleDisk) WriteZeroes(at, n int64) error {
	clear(d.content[at:][:n])
	return nil
}

func (d *fickleDisk) WriteAt(p []byte, at int64) (int, error) { return len(p), d.WriteFUA(p, at) }

func (d *fickleDisk) WriteFUA(p []byte, at int64) error {
	if len(p) > sectorSize {
		if m := d.next.Swap(nil); m != nil {
			copy(d.content[at:], p[:int(m.share*float64(len(p)/sectorSize))*sectorSize])
			return m.answer
		}
	}
	copy(d.content[at:], p)
	return nil
}

func advance(t *testing.T, h *History, disk FullDisk, steps int) {
	t.Helper()
	for range steps {
		if err := h.Step(disk); err != nil {
			t.Fatal(err)
		}
	}
}

func TestHistoryAllowsJustWhatTheGuaranteesDo(t *testing.T) {
	for name, c := range map[string]struct {
		mishap
		allowed bool
	}{
		"an unanswered write lands":    {mishap{1, nbdclient.ErrDisconnected}, true},
		"an unanswered write does not": {mishap{0, nbdclient.ErrDisconnected}, true},
		"an unanswered write is torn":  {mishap{0.5, nbdclient.ErrDisconnected}, false},
		"a refused write has no trace": {mishap{0, syscall.ENOSPC}, true},
		"a refused write lands":        {mishap{1, syscall.ENOSPC}, false},
		"a completed write is lost":    {mishap{0, nil}, false},
		"a completed write is torn":    {mishap{0.5, nil}, false},
	} {
		t.Run(name, func(t *testing.T) {
			h, disk := NewHistory(historyBytes, 1), &fickleDisk{content: make([]byte, historyBytes)}
			advance(t, h, disk, 20)
			var err error
			for disk.next.Store(&c.mishap); disk.next.Load() != nil; {
				err = h.Step(disk)
			}
			if (err != nil) != (c.answer != nil) || errors.Is(err, ErrWrongData) {
				t.Fatalf("the step of the mishap gave %v", err)
			}
			if err := h.Step(disk); (err == nil) != c.allowed || errors.Is(err, ErrWrongData) == c.allowed {
				t.Fatalf("the next step gave %v", err)
			}
			if err := h.Verify(disk); (err == nil) != c.allowed {
				t.Fatalf("verifying gave %v", err)
			}
		})
	}
}

func TestHistoryKnowsItsPastStates(t *testing.T) {
	h, disk := NewHistory(historyBytes, 1), &fickleDisk{content: make([]byte, historyBytes)}
	advance(t, h, disk, 50)
	early := bytes.Clone(disk.content)
	advance(t, h, disk, 50)
	mixed := append(bytes.Clone(early[:historyBytes/4]), disk.content[historyBytes/4:]...)
	flipped := bytes.Clone(early)
	flipped[historyBytes-1] ^= 1

	if n, err := h.Identify(bytes.NewReader(early), 0, 100); err != nil || n < 45 || n > 50 {
		t.Errorf("the state after step 50 was taken for that after %d: %v", n, err)
	}
	for name, c := range map[string]struct {
		image    []byte
		from, to int
	}{
		"too old": {early, 60, 100}, "too new": {early, 0, 40}, "of two instants": {mixed, 0, 100}, "with a flipped bit": {flipped, 0, 100},
	} {
		if _, err := h.Identify(bytes.NewReader(c.image), c.from, c.to); !errors.Is(err, ErrWrongData) {
			t.Errorf("an image that is %s gave %v", name, err)
		}
	}
}
