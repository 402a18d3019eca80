package main

import (
	"context"
	"encoding/binary"
	"fmt"

	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/nbdclient"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
)

const (
	// modelBytes is so much that a round seldom has two writes to one block.
	modelBytes = 256 * mib
	// The block after the model's holds a stamp.
	volumeBytes = modelBytes + mib
)

// pair is a volume and its far copy, both open. The far copy is always a state
// that the source had, so one that shows a stamp has every write before it.
type pair struct {
	*sites
	*bench.Subject
	farDisk *nbdclient.Client
	stamps  uint64
}

func newSubject(ctx context.Context, b *bench.Bench, name string) (*bench.Subject, error) {
	s, err := b.NewSubject(ctx, name, volumeBytes)
	if err == nil {
		s.Model = workload.NewModel(modelBytes)
	}
	return s, err
}

// startPair starts two sites with one empty, mirrored volume.
func startPair(ctx context.Context, b *bench.Bench, farDir string) (p *pair, err error) {
	const name = "mirrored"
	p = &pair{}
	if p.sites, err = startSites(ctx, b, farDir); err != nil {
		return nil, err
	}
	if p.Subject, err = newSubject(ctx, b, name); err != nil {
		return nil, err
	}
	if err := p.mirror(ctx, name); err != nil {
		return nil, err
	}
	far, err := p.Far.AwaitVolume(ctx, name, sandbox.Healthy)
	if err != nil {
		return nil, err
	}
	p.farDisk, err = p.Far.Open(ctx, far.Status.Primary, name)
	return p, err
}

// stamp writes the next number to the source.
func (p *pair) stamp() error {
	p.stamps++
	block := make([]byte, workload.BlockSize)
	binary.LittleEndian.PutUint64(block, p.stamps)
	_, err := p.Disk.WriteAt(block, modelBytes)
	return err
}

// farStamp reads the number that the far copy has.
func (p *pair) farStamp() (uint64, error) {
	block := make([]byte, workload.BlockSize)
	_, err := p.farDisk.ReadAt(block, modelBytes)
	return binary.LittleEndian.Uint64(block), err
}

// level waits until the far copy has every write so far.
func (p *pair) level(ctx context.Context) error {
	if err := p.stamp(); err != nil {
		return err
	}
	return p.awaitStamp(ctx)
}

func (p *pair) awaitStamp(ctx context.Context) error {
	return sandbox.Poll(ctx, func() error {
		seen, err := p.farStamp()
		if err == nil && seen != p.stamps {
			err = fmt.Errorf("the far copy has stamp %d of %d", seen, p.stamps)
		}
		return err
	})
}

// verify compares the far copy with the model.
func (p *pair) verify(ctx context.Context) error {
	if err := p.level(ctx); err != nil {
		return err
	}
	return p.Model.Verify(p.farDisk)
}
