package main

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"time"

	"github.com/godwit-storage/godwit/hack/internal/bench"
	api "github.com/godwit-storage/godwit/internal/lockstepapi"
	"github.com/godwit-storage/godwit/internal/sandbox"
)

// cycles returns the rates of a pair, which are those of its slower side, over each round and its checkpoint.
func cycles(ctx context.Context, runs int, primary, secondary string, checkpoint func() error) (rates []float64, err error) {
	for run := range runs {
		// QEMU flushes a VM's disks when it stops it for a checkpoint.
		jobs, err := roundWith(ctx, run, "--end_fsync=1", primary, secondary)
		if err != nil {
			return nil, err
		}
		pause, err := timed(checkpoint)
		if err != nil {
			return nil, err
		}
		rates = append(rates, rate(slowest(jobs)+pause))
	}
	return rates, nil
}

// The two do not take turns, since either would tidy up during the other's.
func measureWrites(ctx context.Context, b *bench.Bench) ([]bench.Figure, error) {
	if err := b.Up(ctx, sandbox.Shape{Nodes: 2, Capacity: "8Gi"}); err != nil {
		return nil, err
	}
	ours, err := newPair(ctx, b, "pair", api.Opening{})
	if err != nil {
		return nil, err
	}
	godwit, err := cycles(ctx, b.Runs, ours.primary, ours.secondary, func() error { return ours.Checkpoint(ctx) })
	if err = errors.Join(err, b.Kill(b.Names()...)); err != nil {
		return nil, err
	}
	theirs, err := startReplicated(ctx, b.Dir())
	if err != nil {
		return nil, err
	}
	qemu, err := cycles(ctx, b.Runs, theirs.primary, theirs.secondary, theirs.checkpoint)
	if err != nil {
		return nil, err
	}
	return []bench.Figure{{
		Name: "4 KiB random writes, over QEMU's replication", Value: bench.Median(godwit) / bench.Median(qemu), Target: bench.AtLeast(2.6), Unit: "x",
		Detail: fmt.Sprintf("medians of %.1f against %.1f thousand a second on each side, with a checkpoint every %d MiB", godwit, qemu, roundBytes()/mib),
	}}, theirs.verify(ctx)
}

// agentTimes returns the processor time that each agent has used.
func agentTimes(b *bench.Bench) (map[string]time.Duration, error) {
	times := map[string]time.Duration{}
	for _, node := range b.Nodes() {
		used, err := bench.CPUTimeOf(b.Pid(node))
		if err != nil {
			return nil, fmt.Errorf("%s: %w", node, err)
		}
		times[node] = used
	}
	return times, nil
}

// tally adds up the rounds of one kind.
type tally struct {
	rates []float64
	// busy is the processor time of fio and the agents, and agent that of the primary's.
	writing, busy, agent time.Duration
}

// add runs a round, and counts the rate of its first export, which that node serves.
func (t *tally) add(ctx context.Context, b *bench.Bench, node string, seed int, uris ...string) error {
	before, err := agentTimes(b)
	if err != nil {
		return err
	}
	jobs, err := round(ctx, seed, uris...)
	if err != nil {
		return err
	}
	after, err := agentTimes(b)
	t.rates, t.writing, t.agent = append(t.rates, rate(jobs[0].Took)), t.writing+slowest(jobs), t.agent+after[node]-before[node]
	for name := range after {
		t.busy += after[name] - before[name]
	}
	for _, j := range jobs {
		t.busy += j.CPU
	}
	return err
}

func measurePrimary(ctx context.Context, b *bench.Bench) ([]bench.Figure, error) {
	if err := b.Up(ctx, sandbox.Shape{Nodes: 2, Capacity: "8Gi"}); err != nil {
		return nil, err
	}
	p, err := newPair(ctx, b, "pair", api.Opening{})
	if err != nil {
		return nil, err
	}
	if err := b.Client().Create(ctx, sandbox.NewVolume("single", diskBytes(), 1)); err != nil {
		return nil, err
	}
	v, err := b.AwaitVolume(ctx, "single", sandbox.Healthy)
	if err != nil {
		return nil, err
	}
	single := bench.URI(b.Socket(v.Status.Primary), sandbox.Export(v.Name))
	if err := fill(ctx, single); err != nil {
		return nil, err
	}
	var alone, forwarding, both tally
	for run := range b.Runs {
		for _, step := range []func() error{
			func() error { return alone.add(ctx, b, v.Status.Primary, run, single) },
			func() error { return forwarding.add(ctx, b, p.Primary.Node, 2*run, p.primary) },
			func() error { return p.Checkpoint(ctx) },
			func() error { return both.add(ctx, b, p.Primary.Node, 2*run+1, p.primary, p.secondary) },
			func() error { return p.Checkpoint(ctx) },
		} {
			if err := step(); err != nil {
				return nil, err
			}
		}
	}
	return []bench.Figure{both.figure("primary's rate, both sides writing", alone), forwarding.figure("primary's rate, the secondary VM idle", alone)}, nil
}

// figure has its target only if the machine had a core to spare.
func (t tally) figure(name string, alone tally) bench.Figure {
	const saturated = 0.85
	cores := t.busy.Seconds() / t.writing.Seconds()
	perWrite := func(t tally) float64 {
		return float64(t.agent.Microseconds()) / float64(int64(len(t.rates))*roundBytes()/blockSize)
	}
	f := bench.Figure{Name: name, Value: 100 * bench.Median(t.rates) / bench.Median(alone.rates), Unit: "%", Target: bench.AtLeast(84)}
	f.Detail = fmt.Sprintf("%.1fk against an unreplicated volume's %.1fk a second; fio and the agents keep %.2f of %d cores busy; the primary's agent takes %.1f µs a write against %.1f",
		bench.Median(t.rates), bench.Median(alone.rates), cores, runtime.NumCPU(), perWrite(t), perWrite(alone))
	if f.Value < 84 && cores >= saturated*float64(runtime.NumCPU()) {
		f.Target, f.Detail = bench.Target{}, f.Detail+"; below 84%, with the cores as the limit"
	}
	return f
}
