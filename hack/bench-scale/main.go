// Bench-scale measures what more data and more volumes cost an agent, and prints
// each figure beside its target. It fails if one is missed.
package main

import (
	"github.com/godwit-storage/godwit/hack/internal/bench"
)

const (
	mib = 1 << 20
	gib = 1 << 30
	tib = 1 << 40
)

func main() {
	bench.OfferQuick()
	bench.Main(5, []bench.Benchmark{
		{Name: "growth", Run: measureGrowth},
		{Name: "tebibyte", Run: measureTebibyte},
		{Name: "idle", Run: measureIdle},
	})
}
