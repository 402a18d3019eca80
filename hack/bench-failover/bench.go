package main

import (
	"context"

	"golang.org/x/sync/errgroup"

	"github.com/godwit-storage/godwit/internal/nbdclient"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
)

const volumeName = "bench"

// bench is a sandbox that has not been started yet.
type bench struct {
	*sandbox.Sandbox
	// flags is the sandbox's Options.Flags.
	flags map[string][]string
	runs  int
}

// subject is a two-copy volume, open through the node that has no copy.
type subject struct {
	volume *sandbox.Volume
	disk   *nbdclient.Client
	model  *workload.Model
}

// filledVolume starts the sandbox and writes a new volume from end to end. The
// connection closes when ctx ends.
func (b *bench) filledVolume(ctx context.Context, size int64) (*subject, error) {
	if err := b.Up(ctx, sandbox.Shape{}); err != nil {
		return nil, err
	}
	if err := b.Client().Create(ctx, sandbox.NewVolume(volumeName, size, 2)); err != nil {
		return nil, err
	}
	volume, err := b.AwaitVolume(ctx, volumeName, sandbox.Healthy)
	if err != nil {
		return nil, err
	}
	disk, err := b.Dial(ctx, b.Outsiders(volume)[0], volumeName)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { disk.Close() })
	s := &subject{volume: volume, disk: disk, model: workload.NewModel(size)}
	return s, s.model.Fill(disk)
}

// overwrite writes each of the blocks, which must be distinct, and flushes.
func (s *subject) overwrite(blocks []int) error {
	const queueDepth = 32
	var writers errgroup.Group
	for writer := range queueDepth {
		writers.Go(func() error {
			for i := writer; i < len(blocks); i += queueDepth {
				if err := s.model.Write(s.disk, blocks[i], 1); err != nil {
					return err
				}
			}
			return nil
		})
	}
	if err := writers.Wait(); err != nil {
		return err
	}
	return s.disk.Flush()
}
