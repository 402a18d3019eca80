// Bench-speed measures Godwit beside its peers with fio, and prints each ratio
// beside its target. It fails if one is missed.
package main

import (
	"flag"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/godwit-storage/godwit/hack/internal/bench"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

var (
	withCeph         = flag.Bool("ceph", false, "add Ceph RBD to the table; needs root")
	chartPath        = flag.String("chart", "", "draw the table as an SVG `file`")
	chosenContenders = choice("contenders", contenders, func(c contender) string { return c.name })
	chosenJobs       = choice("jobs", jobs, func(j job) string { return j.name })

	volumeBytes int64 = 512 * mib
	// spell is how long one figure is timed for.
	spell = 3 * time.Second
)

func main() {
	flag.Func("size", "`MiB` in each volume (default 512)", func(text string) error {
		n, err := strconv.ParseInt(text, 10, 32)
		if volumeBytes = n * mib; err == nil && n < 16 {
			return fmt.Errorf("%d is less than 16", n)
		}
		return err
	})
	flag.Func("seconds", "`time` for each figure (default 3)", func(text string) (err error) {
		if spell, err = time.ParseDuration(text + "s"); err == nil && spell < time.Second {
			return fmt.Errorf("%v is less than a second", spell)
		}
		return err
	})
	bench.Main(3, []bench.Benchmark{
		{Name: "table", Run: inLab(measureTable), Patience: 2 * time.Hour},
		{Name: "latency", Run: inLab(measureLatency)},
		{Name: "regain", Run: inLab(measureRegain)},
		{Name: "rebuild", Run: inLab(measureRebuild)},
	})
}

// choice defines a flag that lists some of the table's items by name.
func choice[T any](flagName string, items []T, nameOf func(T) string) map[string]bool {
	var names []string
	for _, item := range items {
		names = append(names, nameOf(item))
	}
	chosen := map[string]bool{}
	flag.Func(flagName, "limit the table to a `list` of: "+strings.Join(names, ","), func(list string) error {
		for name := range strings.SplitSeq(list, ",") {
			if !slices.Contains(names, name) {
				return fmt.Errorf("%q is unknown", name)
			}
			chosen[name] = true
		}
		return nil
	})
	return chosen
}
