// Package bench is what the benchmark programs share: their command line, their
// sandboxes and volumes, and figures that are printed beside their targets.
package bench

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/godwit-storage/godwit/internal/sandbox"
)

// Benchmark measures a few figures that need the same setting. Those that it
// returns beside an error are printed too.
type Benchmark struct {
	Name string
	Run  func(context.Context, *Bench) ([]Figure, error)
	// OneSession has the kernel schedule the sandboxes as it does this program and its
	// other children. YieldCores needs that.
	OneSession bool
	// Patience adds to the time that it may take.
	Patience time.Duration
}

// Main parses the flags and runs the benchmarks. It exits with 1 if one of them
// fails or misses a target.
func Main(defaultRuns int, benchmarks []Benchmark) {
	var names []string
	for _, b := range benchmarks {
		names = append(names, b.Name)
	}
	runs := flag.Int("runs", defaultRuns, "repetitions of each timed figure")
	only := flag.String("only", "", "run one benchmark: "+strings.Join(names, ", "))
	flag.Parse()
	if *runs < 1 || flag.NArg() > 0 || *only != "" && !slices.Contains(names, *only) {
		flag.Usage()
		os.Exit(2)
	}
	if *only != "" {
		benchmarks = benchmarks[slices.Index(names, *only):][:1]
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	err := run(ctx, benchmarks, *runs)
	stop()
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s: %v\n", filepath.Base(os.Args[0]), err)
		os.Exit(1)
	}
}

func run(ctx context.Context, benchmarks []Benchmark, runs int) error {
	programs, err := sandbox.SiblingPrograms()
	if err != nil {
		return err
	}
	fmt.Printf("%d nodes on loopback with mutual TLS, two copies, %d CPUs, data in %s\n",
		sandbox.DefaultNodes, runtime.NumCPU(), os.TempDir())
	missed, failed := 0, 0
	for _, b := range benchmarks {
		fmt.Printf("\n==> %s\n", b.Name)
		start := time.Now()
		figures, err := b.measure(ctx, programs, runs)
		if ctx.Err() != nil {
			return errors.New("interrupted")
		}
		for _, f := range figures {
			if fmt.Println(f); f.missed() {
				missed++
			}
		}
		if err != nil {
			fmt.Printf("FAILED: %v\n", err)
			failed++
		}
		fmt.Printf("%s took %v\n", b.Name, time.Since(start).Round(time.Second))
	}
	if missed+failed > 0 {
		return fmt.Errorf("targets missed: %d; benchmarks failed: %d", missed, failed)
	}
	return nil
}

// measure gives the benchmark a sandbox of its own.
func (b Benchmark) measure(ctx context.Context, programs sandbox.Programs, runs int) ([]Figure, error) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Minute+time.Duration(runs)*time.Minute+b.Patience)
	defer cancel()
	var all []*Bench
	first, err := (&Bench{Runs: runs, Programs: programs, oneSession: b.OneSession, all: &all}).Another()
	if err != nil {
		return nil, err
	}
	figures, err := b.Run(ctx, first)
	cancel()
	if err != nil {
		for _, s := range all {
			err = fmt.Errorf("%w\n%s", err, s.LogTails(15))
		}
	}
	for _, s := range all {
		err = errors.Join(err, s.Destroy())
	}
	return figures, err
}
