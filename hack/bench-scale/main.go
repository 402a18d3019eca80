// Bench-scale measures what more data and more volumes cost an agent, and prints
// each figure beside its target. It fails if one is missed.
package main

import (
	"flag"

	"github.com/godwit-storage/godwit/hack/internal/bench"
)

const (
	mib = 1 << 20
	gib = 1 << 30
	tib = 1 << 40
)

var quick = flag.Bool("quick", false, "use sizes and times that are too small for the figures to count")

func main() {
	bench.Main(5, []bench.Benchmark{
		{Name: "growth", Run: measureGrowth},
		{Name: "tebibyte", Run: measureTebibyte},
		{Name: "idle", Run: measureIdle},
	})
}

// scaled chooses between the real amount and that of a trial.
func scaled[T any](full, trial T) T {
	if *quick {
		return trial
	}
	return full
}
