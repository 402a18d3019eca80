package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
)

const runBlocks = mib / workload.BlockSize

// spread is a volume whose data lies in runs of 1 MiB, at even distances up to its end.
type spread struct {
	workload.Disk
	size int64
	runs int
}

// place returns where an offset of the data is in the volume.
func (s spread) place(offset int64) int64 {
	return (offset/mib+1)*(s.size/int64(s.runs)) - mib + offset%mib
}

func (s spread) WriteAt(run []byte, offset int64) (int, error) {
	return s.Disk.WriteAt(run, s.place(offset))
}

func measureFirstRead(ctx context.Context, b *bench.Bench) ([]bench.Figure, error) {
	if err := b.Up(ctx, sandbox.Shape{Capacity: "8Gi"}); err != nil {
		return nil, err
	}
	var figures []bench.Figure
	for i, image := range []spread{{size: 16 * mib, runs: 16}, {size: 16 << 40, runs: bench.Scaled(1024, 32)}} {
		name := fmt.Sprint("image-", i)
		model, err := storeSpread(ctx, b, name, image)
		if err != nil {
			return figures, err
		}
		var seconds []float64
		for run := range b.Runs {
			if err := b.RestartAgents(ctx); err != nil {
				return figures, err
			}
			// The background fills from the start, so it is of no help in the later half.
			block := model.Blocks() - 1 - rand.IntN(model.Blocks()/2)
			restore, content := sandbox.NewRestore(fmt.Sprint(name, "-", run), image.size, 2, name, ""), make([]byte, workload.BlockSize)
			start := time.Now()
			if err := b.Client().Create(ctx, restore); err != nil {
				return figures, err
			}
			if err := b.ReadBlock(ctx, b.Nodes()[0], restore.Name, image.place(int64(block)*workload.BlockSize)/workload.BlockSize, content); err != nil {
				return figures, err
			}
			seconds = append(seconds, time.Since(start).Seconds())
			if !bytes.Equal(content, model.Expected(block)) {
				return figures, fmt.Errorf("the first read of %s returned wrong data", restore.Name)
			}
			if err := b.Remove(ctx, restore.Name); err != nil {
				return figures, err
			}
		}
		figures = append(figures, bench.WorstOf(seconds,
			fmt.Sprintf("first read, restore of %s with %s of data", sizeName(image.size), sizeName(int64(image.runs)*mib)), bench.AtMost(2), "s",
			"from the request that creates the volume until a block of data is read, with the original deleted and the agents restarted"))
	}
	return figures, nil
}

// storeSpread leaves a checkpoint of that name, and no volume.
func storeSpread(ctx context.Context, b *bench.Bench, name string, image spread) (*workload.Model, error) {
	volume, err := b.Create(ctx, name, image.size)
	if err != nil {
		return nil, err
	}
	disk, err := b.Open(ctx, volume.Status.Primary, name)
	if err != nil {
		return nil, err
	}
	image.Disk = disk
	model := workload.NewModel(int64(image.runs) * mib)
	for run := 0; run < image.runs && err == nil; run++ {
		err = model.Write(image, run*runBlocks, runBlocks)
	}
	if err := errors.Join(err, disk.Flush(), disk.Close()); err != nil {
		return nil, err
	}
	if err := take(ctx, b, sandbox.NewCheckpoint(name, name), v1alpha1.ConditionReady); err != nil {
		return nil, err
	}
	return model, b.Remove(ctx, name)
}
