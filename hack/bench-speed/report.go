package main

import (
	"fmt"
	"io"
	"runtime"
	"slices"
	"text/tabwriter"

	"github.com/godwit-storage/godwit/hack/internal/bench"
)

var targets = []struct {
	contender, baseline string
	job                 job
	ratio               float64
}{
	{godwit, qemuNBD, randWrite, 1.5},
	{godwit, qemuNBD, flushWrite, 0.6},
	{godwit, nbdkit, randRead, 1},
	{godwit, qemuNBD, coldRead, 1},
	{godwit, qemuNBD, seqWrite, 0.8},
	{godwit, nbdkit, seqRead, 0.9},
	{godwit, cephRBD, randWrite, 10},
	{godwit, cephRBD, flushWrite, 4},
	{godwit, cephRBD, randRead, 6},
	{godwit, cephRBD, seqWrite, 1.5},
	{godwit, cephRBD, seqRead, 1.5},
	{godwitDevice, nbdkitDevice, randWrite, 1.5},
	{godwitDevice, nbdkitDevice, randRead, 2},
	{godwitRemote, godwit, randWrite, 0.5},
	{godwitRemote, godwit, flushWrite, 0.5},
	{godwitRemote, godwit, randRead, 0.5},
	{godwitRemote, godwit, seqWrite, 0.5},
	{godwitRemote, godwit, seqRead, 0.5},
}

const legend = `
Medians of the rounds, on full volumes of %d MiB. CPU, idle and disk are the whole machine's, fio included.
Disk is the bytes that block devices, loop devices too, read and wrote for each byte of the job.
Compacting is the share of the time in which a copy was, and space the largest copy over the volume's size.
With flushes, p99 is that of the writes plus that of the flushes.
Godwit's reads are of a volume that was overwritten at random and has settled.
`

func each(samples []*sample, value func(*sample) float64) (values []float64) {
	for _, s := range samples {
		values = append(values, value(s))
	}
	return values
}

// ratios compares figures of the same round.
func (r results) ratios() (figures []bench.Figure) {
	for _, t := range targets {
		ours, theirs := each(r[cell{t.contender, t.job.name}], t.job.rate), each(r[cell{t.baseline, t.job.name}], t.job.rate)
		var ratios []float64
		for round := range min(len(ours), len(theirs)) {
			ratios = append(ratios, ours[round]/theirs[round])
		}
		if len(ratios) > 0 {
			figures = append(figures, bench.MedianOf(ratios, fmt.Sprintf("%s, %s / %s", t.job.name, t.contender, t.baseline), bench.AtLeast(t.ratio), "x",
				fmt.Sprintf("%.0f against %.0f %s", bench.Median(ours), bench.Median(theirs), t.job.unit())))
		}
	}
	return figures
}

func (r results) print(to io.Writer) error {
	w := tabwriter.NewWriter(to, 0, 0, 2, ' ', tabwriter.AlignRight)
	for _, j := range jobs {
		heading := fmt.Sprintf("\n%-30s\t%s\tleast\tmost\tp99 ms\tCPU µs/IO\tidle\tdisk\tcompacting\tspace\t\n", j.title, j.unit())
		for _, c := range contenders {
			if samples := r[cell{c.name, j.name}]; len(samples) > 0 {
				fmt.Fprintf(w, "%s  %-28s\t%s\n", heading, c.name, row(j, samples))
				heading = ""
			}
		}
	}
	fmt.Fprintf(w, legend+"\n", volumeBytes/mib)
	return w.Flush()
}

func row(j job, samples []*sample) string {
	median := func(value func(*sample) float64) float64 { return bench.Median(each(samples, value)) }
	rates := each(samples, j.rate)
	text := fmt.Sprintf("%.0f\t%.0f\t%.0f\t%.2f\t%.1f\t%.0f%%\t%.1f\t", bench.Median(rates), slices.Min(rates), slices.Max(rates),
		median(func(s *sample) float64 {
			if j.name == flushWrite.name {
				return bench.Milliseconds(s.latencies.p99() + s.flushes.p99())
			}
			return bench.Milliseconds(s.latencies.p99())
		}),
		median(func(s *sample) float64 {
			return 1e6 * s.machine.share(s.machine.busy) * float64(runtime.NumCPU()) / s.perSecond()
		}),
		median(func(s *sample) float64 { return 100 * s.machine.share(s.machine.idle+s.machine.waiting) }),
		median(func(s *sample) float64 { return float64(s.machine.readBytes+s.machine.writtenBytes) / float64(s.bytes) }))
	if samples[0].spaceBytes == 0 {
		return text + "\t\t"
	}
	return text + fmt.Sprintf("%.0f%%\t%.1f\t",
		median(func(s *sample) float64 { return 100 * s.compacting.Seconds() / s.took.Seconds() }),
		median(func(s *sample) float64 { return float64(s.spaceBytes) / float64(volumeBytes) }))
}
