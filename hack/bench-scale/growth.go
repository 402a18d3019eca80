package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
)

const (
	// baseMiB is what an agent with one busy volume may take beside its map cache:
	// the program, the writes that are not flushed yet, and garbage.
	baseMiB = 160
	// smallCacheMiB holds the map of 2 GiB three times over, and a third of that of 20 GiB.
	smallCacheMiB = 64
	// restTime lets the log make its idle checkpoint.
	restTime = 5 * time.Second

	volumeName = "bench"
)

// lone is a one-copy volume on the only node, so that no other can answer for it.
type lone struct {
	*bench.Bench
	node string
}

func startLone(ctx context.Context, b *bench.Bench, size int64, flags ...string) (lone, error) {
	l := lone{b, sandbox.NodeName(1)}
	b.Flags[l.node] = flags
	if err := b.Up(ctx, sandbox.Shape{Nodes: 1, Capacity: "40Gi"}); err != nil {
		return l, err
	}
	if err := b.Client().Create(ctx, sandbox.NewVolume(volumeName, size, 1)); err != nil {
		return l, err
	}
	_, err := b.AwaitVolume(ctx, volumeName, sandbox.Healthy)
	return l, err
}

// scatter writes so many bytes of noise to distinct random blocks in [from, to).
func (l lone) scatter(ctx context.Context, from, to, amount int64) error {
	_, err := bench.Fio(ctx, bench.URI(l.Socket(l.node), sandbox.Export(volumeName)),
		"--rw=randwrite", "--bs=4k", "--iodepth=32", "--randrepeat=0", fmt.Sprint("--randseed=", rand.Uint32()),
		fmt.Sprint("--offset=", from), fmt.Sprint("--size=", to-from), fmt.Sprint("--io_size=", amount))
	return err
}

// load is what writing new data cost the agent.
type load struct {
	bench.Memory
	writesPerSecond float64
	cpuPerWrite     time.Duration
}

func (l load) String() string {
	return fmt.Sprintf("%.0f MiB at rest; %.0f writes a second, and %v of the agent's CPU for each",
		l.Resident, l.writesPerSecond, l.cpuPerWrite.Round(100*time.Nanosecond))
}

func (l lone) add(ctx context.Context, from, to, amount int64) (load, error) {
	pid, writes, start := l.Pid(l.node), amount/workload.BlockSize, time.Now()
	before, err := bench.CPUTimeOf(pid)
	if err != nil {
		return load{}, err
	}
	if err := l.scatter(ctx, from, to, amount); err != nil {
		return load{}, err
	}
	took := time.Since(start)
	after, err := bench.CPUTimeOf(pid)
	if err := errors.Join(err, ctxtime.Wait(ctx, restTime)); err != nil {
		return load{}, err
	}
	m, err := bench.MemoryOf(pid)
	return load{m, float64(writes) / took.Seconds(), (after - before) / time.Duration(writes)}, err
}

// restart kills the agent straight after overwrites, and returns the time from
// starting it again until it has returned the last of them.
func (l lone) restart(ctx context.Context, size int64) (time.Duration, error) {
	// The amount varies, so that the kill falls anywhere between two checkpoints.
	if err := l.scatter(ctx, 0, size, min(size, (32+rand.Int64N(128))*mib)); err != nil {
		return 0, err
	}
	disk, err := l.Dial(ctx, l.node, volumeName)
	if err != nil {
		return 0, err
	}
	defer disk.Close()
	last := workload.NewModel(workload.BlockSize)
	if err := errors.Join(last.Write(disk, 0, 1), l.Kill(l.node)); err != nil {
		return 0, err
	}

	start := time.Now()
	started := make(chan error, 1)
	go func() { started <- l.Start(ctx, l.node) }()
	content, err := l.firstRead(ctx)
	took := time.Since(start)
	if err == nil && !bytes.Equal(content, last.Expected(0)) {
		err = errors.New("the last write before the kill is lost")
	}
	return took, errors.Join(err, <-started)
}

// firstRead tries far more often than ReadBlock, whose pauses are a good part of a restart.
func (l lone) firstRead(ctx context.Context) ([]byte, error) {
	for {
		disk, err := l.Dial(ctx, l.node, volumeName)
		if err == nil {
			defer disk.Close()
			defer context.AfterFunc(ctx, func() { disk.Close() })()
			content := make([]byte, workload.BlockSize)
			_, err := disk.ReadAt(content, 0)
			return content, err
		}
		if ended := ctxtime.Wait(ctx, 2*time.Millisecond); ended != nil {
			return nil, errors.Join(ended, err)
		}
	}
}

func measureGrowth(ctx context.Context, b *bench.Bench) (figures []bench.Figure, err error) {
	small := bench.Scaled[int64](2*gib, 32*mib)
	l, err := startLone(ctx, b, 10*small, fmt.Sprintf("--map-cache=%dMi", smallCacheMiB))
	if err != nil {
		return nil, err
	}
	var written int64
	var medians []float64
	// Each step fills a range of its own. Spread over the whole volume, a tenth of
	// the data would already have all of the map's pages.
	for _, size := range []int64{small, 10 * small} {
		cost, err := l.add(ctx, written, size, size-written)
		if err != nil {
			return figures, err
		}
		written = size
		name := fmt.Sprintf("%.3g GiB written at random", float64(size)/gib)
		figures = append(figures, bench.Figure{
			Name: name + ", peak memory", Value: cost.Peak, Target: bench.AtMost(baseMiB + smallCacheMiB), Unit: "MiB",
			Detail: fmt.Sprintf("one copy on one node; a base of %d MiB and a map cache of %d; %v", baseMiB, smallCacheMiB, cost),
		})
		var seconds []float64
		for range b.Runs {
			took, err := l.restart(ctx, size)
			if err != nil {
				return figures, err
			}
			seconds = append(seconds, took.Seconds())
		}
		medians = append(medians, bench.Median(seconds))
		figures = append(figures, bench.MedianOf(seconds, name+", restart", bench.Target{}, "s",
			"from starting the agent, killed straight after overwrites, until the last of them has been read"))
	}
	return append(figures, bench.Figure{
		Name: "restart with ten times the data", Value: medians[1] / medians[0], Target: bench.AtMost(2), Unit: "x", Detail: "ratio of the medians",
	}), nil
}

// measureTebibyte stands in for a full TiB, which few machines have room for. Nearly
// every block has a page of the map to itself, so the map is many times the default
// cache, and a larger one would leave no more in memory.
func measureTebibyte(ctx context.Context, b *bench.Bench) ([]bench.Figure, error) {
	l, err := startLone(ctx, b, tib)
	if err != nil {
		return nil, err
	}
	amount := bench.Scaled[int64](gib, 32*mib)
	cost, err := l.add(ctx, 0, tib, amount)
	if err != nil {
		return nil, err
	}
	return []bench.Figure{{
		Name: "1 TiB mapped, peak memory beyond the base", Value: cost.Peak - baseMiB, Target: bench.AtMost(256), Unit: "MiB",
		Detail: fmt.Sprintf("one copy, default settings, %d MiB scattered over it; %.0f MiB less a base of %d; %v", amount/mib, cost.Peak, baseMiB, cost),
	}}, nil
}
