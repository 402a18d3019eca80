package main

import (
	"context"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/godwit-storage/godwit/hack/internal/bench"
)

// measureMemory runs the index's own benchmark, since no sandbox can hold a tebibyte.
func measureMemory(ctx context.Context, b *bench.Bench) ([]bench.Figure, error) {
	program := filepath.Join(filepath.Dir(b.Programs.Godwit), "bench-index")
	output, err := exec.CommandContext(ctx, program, "-test.run=^$", "-test.bench=^BenchmarkMemory$", "-test.benchtime=1x").CombinedOutput()
	if err != nil {
		return nil, fmt.Errorf("%s: %w\n%s", program, err, output)
	}
	fields, values := strings.Fields(string(output)), map[string]float64{}
	for _, unit := range []string{"searched-MiB", "idle-MiB", "disk-MiB", "lookup-MiB/s"} {
		if values[unit], err = strconv.ParseFloat(fields[max(0, slices.Index(fields, unit)-1)], 64); err != nil {
			return nil, fmt.Errorf("%s printed no %s:\n%s", program, unit, output)
		}
	}
	return []bench.Figure{{
		Name: "index memory for 1 TiB, while searched", Value: values["searched-MiB"], Target: bench.AtMost(256), Unit: "MiB",
		Detail: fmt.Sprintf("%.1f MiB idle, and %.0f MiB on disk; it looked up %.0f MiB of new data a second",
			values["idle-MiB"], values["disk-MiB"], values["lookup-MiB/s"]),
	}}, nil
}
