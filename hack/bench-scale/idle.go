package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/sandbox"
)

// settleTime covers the logs' idle checkpoints, and the last report of used space, which comes up to 10 s later.
const settleTime = 15 * time.Second

func measureIdle(ctx context.Context, b *bench.Bench) ([]bench.Figure, error) {
	if err := b.Up(ctx, sandbox.Shape{}); err != nil {
		return nil, err
	}
	empty, err := agentsUse(b)
	if err != nil {
		return nil, err
	}
	f, err := createFleet(ctx, b, bench.Scaled(500, 12))
	if err != nil {
		return nil, err
	}
	figures, err := f.idleCost(ctx, empty)
	if err != nil {
		return nil, err
	}
	for _, fault := range []struct {
		name   string
		signal syscall.Signal
	}{{"node killed (SIGKILL)", syscall.SIGKILL}, {"node silent (SIGSTOP)", syscall.SIGSTOP}} {
		figure, err := f.failOver(ctx, fault.name, fault.signal)
		if err != nil {
			return figures, fmt.Errorf("%s: %w", fault.name, err)
		}
		figures = append(figures, figure)
	}
	return figures, nil
}

// use is what an agent has taken of its machine, as of one instant.
type use struct {
	bench.Memory
	cpu time.Duration
	at  time.Time
}

func agentsUse(b *bench.Bench) (map[string]use, error) {
	uses := map[string]use{}
	for _, node := range b.Nodes() {
		m, memoryErr := bench.MemoryOf(b.Pid(node))
		cpu, cpuErr := bench.CPUTimeOf(b.Pid(node))
		if err := errors.Join(memoryErr, cpuErr); err != nil {
			return nil, err
		}
		uses[node] = use{m, cpu, time.Now()}
	}
	return uses, nil
}

// idleCost watches the cluster do nothing. Its memory is compared with that of the empty agents.
func (f fleet) idleCost(ctx context.Context, empty map[string]use) ([]bench.Figure, error) {
	window := bench.Scaled(20*time.Second, 3*time.Second)
	if err := ctxtime.Wait(ctx, settleTime); err != nil {
		return nil, err
	}
	writesBefore, err := apiWrites(ctx, f.Bench)
	if err != nil {
		return nil, err
	}
	before, err := agentsUse(f.Bench)
	if err := errors.Join(err, ctxtime.Wait(ctx, window)); err != nil {
		return nil, err
	}
	after, err := agentsUse(f.Bench)
	if err != nil {
		return nil, err
	}
	writesAfter, err := apiWrites(ctx, f.Bench)
	if err != nil {
		return nil, err
	}

	var shares, added, resident []float64
	for node, now := range after {
		_, copies := f.count(node)
		shares = append(shares, 100*float64(now.cpu-before[node].cpu)/float64(now.at.Sub(before[node].at)))
		added, resident = append(added, (now.Resident-empty[node].Resident)/float64(copies)), append(resident, now.Resident)
	}
	name := fmt.Sprintf("%d idle volumes", len(f.subjects))
	leases, others := writesAfter.since(writesBefore)
	return []bench.Figure{
		bench.WorstOf(shares, name+", CPU of an agent", bench.AtMost(5), "%",
			fmt.Sprintf("of one core, over %v; each volume has been written, and has a client", window)),
		bench.WorstOf(added, name+", memory of an agent for each", bench.AtMost(1), "MiB",
			fmt.Sprintf("the growth of its resident set, to at most %.0f MiB, over the number of its copies", slices.Max(resident))),
		{
			Name: name + ", API writes", Value: others.total(), Target: bench.AtMost(0),
			Detail: fmt.Sprintf("as the API server counts them over %v: %v; beside %.0f renewals of the agents', the controller's and its own leases",
				window, others, leases),
		},
	}, nil
}

// failOver signals the node that leads the most volumes, and has every volume with
// a copy there write, flush and read at once. It leaves the cluster healthy.
func (f fleet) failOver(ctx context.Context, name string, signal syscall.Signal) (bench.Figure, error) {
	victim := slices.MaxFunc(f.Nodes(), func(a, b string) int {
		first, _ := f.count(a)
		second, _ := f.count(b)
		return cmp.Compare(first, second)
	})
	led, copies := f.count(victim)
	start := time.Now()
	if err := f.Signal(victim, signal); err != nil {
		return bench.Figure{}, err
	}
	var clients errgroup.Group
	seconds := make([]float64, len(f.subjects))
	for i, s := range f.subjects {
		if !sandbox.Placed(s.Volume, victim) {
			s.Disk.Close() // It is a client of the victim.
			s.Disk = nil
			continue
		}
		clients.Go(func() error {
			// The second block is left as it was written before the fault.
			if err := errors.Join(s.Model.Write(s.Disk, 0, 1), s.Disk.Flush(), s.Model.Verify(s.Disk)); err != nil {
				return fmt.Errorf("%s: %w", s.Volume.Name, err)
			}
			seconds[i] = time.Since(start).Seconds()
			return nil
		})
	}
	if err := clients.Wait(); err != nil {
		return bench.Figure{}, err
	}
	if err := errors.Join(f.Signal(victim, syscall.SIGCONT), f.Start(ctx, victim), f.attach(ctx)); err != nil {
		return bench.Figure{}, err
	}
	seconds = slices.DeleteFunc(seconds, func(s float64) bool { return s == 0 })
	return bench.WorstOf(seconds, name+", until all serve", bench.AtMost(10), "s",
		fmt.Sprintf("until a write, a flush and a checked read of each of its %d volumes, of which it led %d; all were healthy again after %.0f s",
			copies, led, time.Since(start).Seconds())), nil
}
