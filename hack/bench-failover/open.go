package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
)

const (
	hugeBytes = 16 << 40
	lastBlock = hugeBytes/workload.BlockSize - 1
)

func measureOpen(ctx context.Context, b *bench.Bench) ([]bench.Figure, error) {
	if err := b.Up(ctx, sandbox.Shape{}); err != nil {
		return nil, err
	}
	var created, reopened, memory []float64
	for run := range b.Runs {
		name := fmt.Sprintf("huge-%d", run)
		took, added, err := createHuge(ctx, b, name)
		if err != nil {
			return nil, err
		}
		created, memory = append(created, took.Seconds()), append(memory, float64(added)/mib)
		if took, err = reopenHuge(ctx, b, name); err != nil {
			return nil, err
		}
		reopened = append(reopened, took.Seconds())
		if err := b.Remove(ctx, name); err != nil {
			return nil, err
		}
	}
	return []bench.Figure{
		bench.WorstOf(created, "16 TiB volume, first open", bench.AtMost(1), "s",
			"from the request that creates the object until its last block has been read over NBD"),
		bench.WorstOf(reopened, "16 TiB volume, open after a crash", bench.AtMost(1), "s",
			"from starting the agent process of its only copy until that block has been read again"),
		bench.WorstOf(memory, "16 TiB volume, agent memory added", bench.AtMost(32), "MiB",
			"the largest growth in any agent's resident set over the first open, from a fresh idle process"),
	}, nil
}

func createHuge(ctx context.Context, b *bench.Bench, name string) (took time.Duration, addedBytes int64, err error) {
	// Fresh processes have no freed memory to reuse, which would hide the cost.
	if err := b.RestartAgents(ctx); err != nil {
		return 0, 0, err
	}
	time.Sleep(time.Second)
	before, err := residentSets(b)
	if err != nil {
		return 0, 0, err
	}
	start := time.Now()
	if err := b.Client().Create(ctx, sandbox.NewVolume(name, hugeBytes, 2)); err != nil {
		return 0, 0, err
	}
	if err := b.ReadBlock(ctx, b.Nodes()[0], name, lastBlock, make([]byte, workload.BlockSize)); err != nil {
		return 0, 0, err
	}
	took = time.Since(start)
	if _, err := b.AwaitVolume(ctx, name, sandbox.Healthy); err != nil {
		return 0, 0, err
	}
	growth, err := residentSets(b)
	if err != nil {
		return 0, 0, err
	}
	for i := range growth {
		growth[i] -= before[i]
	}
	return took, slices.Max(growth), nil
}

// reopenHuge leaves one copy, so that no other node can answer in its place.
func reopenHuge(ctx context.Context, b *bench.Bench, name string) (time.Duration, error) {
	if err := b.PatchVolume(ctx, name, `{"spec":{"replicas":1}}`); err != nil {
		return 0, err
	}
	volume, err := b.AwaitVolume(ctx, name, sandbox.Healthy)
	if err != nil {
		return 0, err
	}
	node := volume.Status.Primary
	if err := b.Kill(node); err != nil {
		return 0, err
	}
	start := time.Now()
	started := make(chan error, 1)
	go func() { started <- b.Start(ctx, node) }()
	err = b.ReadBlock(ctx, node, name, lastBlock, make([]byte, workload.BlockSize))
	return time.Since(start), errors.Join(err, <-started)
}

// residentSets returns the memory of each agent, in bytes.
func residentSets(b *bench.Bench) ([]int64, error) {
	var sets []int64
	for _, node := range b.Nodes() {
		memory, err := bench.MemoryOf(b.Pid(node))
		if err != nil {
			return nil, fmt.Errorf("%s: %w", node, err)
		}
		sets = append(sets, int64(memory.Resident*mib))
	}
	return sets, nil
}
