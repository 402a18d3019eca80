// Bench-failover measures failover, catch-up, opening and compaction on real
// processes, and prints each figure beside its target. It fails if one is missed.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/godwit-storage/godwit/internal/sandbox"
)

const mib = 1 << 20

// figure is one measured value. Lower is better.
type figure struct {
	name   string
	value  float64
	target float64
	unit   string
	detail string
}

type benchmark struct {
	name string
	run  func(context.Context, *bench) ([]figure, error)
}

var benchmarks = []benchmark{
	{"pause", measurePauses},
	{"hand-over", measureHandOver},
	{"catch-up", measureCatchUp},
	{"open", measureOpen},
	{"space", measureSpace},
}

func main() {
	var names []string
	for _, b := range benchmarks {
		names = append(names, b.name)
	}
	runs := flag.Int("runs", 7, "repetitions of each timed figure")
	only := flag.String("only", "", "run one benchmark: "+strings.Join(names, ", "))
	flag.Parse()
	if *runs < 1 || flag.NArg() > 0 || *only != "" && !slices.Contains(names, *only) {
		flag.Usage()
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	err := run(ctx, *only, *runs)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench-failover:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, only string, runs int) error {
	programs, err := sandbox.SiblingPrograms()
	if err != nil {
		return err
	}
	fmt.Printf("%d nodes on loopback with mutual TLS, two copies, %d CPUs, data in %s\n",
		sandbox.DefaultNodes, runtime.NumCPU(), os.TempDir())
	missed := 0
	for _, b := range benchmarks {
		if only != "" && only != b.name {
			continue
		}
		fmt.Printf("\n==> %s\n", b.name)
		figures, err := b.measure(ctx, programs, runs)
		if ctx.Err() != nil {
			return errors.New("interrupted")
		} else if err != nil {
			return fmt.Errorf("%s: %w", b.name, err)
		}
		for _, f := range figures {
			verdict := "ok"
			if f.value > f.target {
				verdict = "MISSED"
				missed++
			}
			fmt.Printf("%-46s %7.2f %-3s  target <= %4g %-3s  %s\n    %s\n", f.name, f.value, f.unit, f.target, f.unit, verdict, f.detail)
		}
	}
	if missed > 0 {
		return fmt.Errorf("targets missed: %d", missed)
	}
	return nil
}

// measure gives the benchmark a sandbox of its own.
func (b benchmark) measure(ctx context.Context, programs sandbox.Programs, runs int) (figures []figure, err error) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Minute+time.Duration(runs)*time.Minute)
	defer cancel()
	flags := map[string][]string{}
	s, err := sandbox.NewTemporary(sandbox.Options{Programs: programs, Flags: flags})
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, s.Destroy()) }()
	if figures, err = b.run(ctx, &bench{Sandbox: s, flags: flags, runs: runs}); err != nil {
		return nil, fmt.Errorf("%w\n%s", err, s.LogTails(15))
	}
	return figures, nil
}

// worstOf makes a figure of the worst sample, and mentions the median.
func worstOf(samples []float64, name string, target float64, unit, detail string) figure {
	sorted := slices.Sorted(slices.Values(samples))
	median := (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
	return figure{
		name: name, value: sorted[len(sorted)-1], target: target, unit: unit,
		detail: fmt.Sprintf("worst of %d, median %.2f %s; %s", len(sorted), median, unit, detail),
	}
}
