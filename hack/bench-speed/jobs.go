package main

import (
	"context"
	"fmt"
	"slices"
	"time"
)

// job is a row of the table.
type job struct {
	name, title string
	options     []string
	// large jobs are counted in MiB, and the others in requests.
	large bool
}

var (
	seqWrite   = job{"seq-write", "1M sequential write, QD8", []string{"--rw=write", "--bs=1M", "--iodepth=8", "--end_fsync=1"}, true}
	randWrite  = job{"rand-write", "4K random write, QD32", []string{"--rw=randwrite", "--bs=4k", "--iodepth=32", "--norandommap", "--end_fsync=1"}, false}
	flushWrite = job{"flush-write", "4K write + flush, QD1", []string{"--rw=randwrite", "--bs=4k", "--iodepth=1", "--norandommap"}, false}
	randRead   = job{"rand-read", "4K random read, QD32, warm", []string{"--rw=randread", "--bs=4k", "--iodepth=32", "--norandommap"}, false}
	seqRead    = job{"seq-read", "1M sequential read, QD8, warm", []string{"--rw=read", "--bs=1M", "--iodepth=8"}, true}
	coldRead   = job{"cold-read", "4K random read, QD32, cold", []string{"--rw=randread", "--bs=4k", "--iodepth=32"}, false}

	jobs = []job{randWrite, flushWrite, randRead, coldRead, seqWrite, seqRead}
)

func (j job) rate(s *sample) float64 {
	if j.large {
		return s.bytesPerSecond() / mib
	}
	return s.perSecond()
}

func (j job) unit() string {
	if j.large {
		return "MiB/s"
	}
	return "IOPS"
}

func runtimeOption(d time.Duration) string { return fmt.Sprintf("--runtime=%dms", d.Milliseconds()) }

// pass goes over the whole disk once.
func (l *lab) pass(ctx context.Context, e endpoint, j job, options ...string) (*sample, error) {
	s := newSample()
	return s, l.fio(ctx, s, e, 0, slices.Concat(j.options, options)...)
}

// timed adds a spell of a job to a sample.
func (l *lab) timed(ctx context.Context, s *sample, e endpoint, j job) error {
	options := append([]string{"--time_based", runtimeOption(spell)}, j.options...)
	if j.name != flushWrite.name {
		return l.fio(ctx, s, e, ramp, options...)
	}
	if err := l.fio(ctx, s, e, ramp, append(options, e.flush)...); err != nil {
		return err
	}
	if flushes := s.flushes.count(); flushes < s.requests-2 {
		return fmt.Errorf("fio flushed %d times for %d writes", flushes, s.requests)
	}
	return nil
}

// cold reads no block twice and at most an eighth of them, so that the cache stays
// all but empty. As that is soon over, it starts again until half a spell is timed.
func (l *lab) cold(ctx context.Context, s *sample, e endpoint, from store) error {
	for passes := 0; passes < 4 && s.took < spell/2; passes++ {
		if err := from.dropCache(ctx); err != nil {
			return err
		}
		options := append([]string{fmt.Sprint("--io_size=", volumeBytes/8), runtimeOption(spell)}, coldRead.options...)
		if err := l.fio(ctx, s, e, 0, options...); err != nil {
			return err
		}
	}
	return s.requireCold()
}

func (s *sample) requireCold() error {
	if s.machine.readBytes < s.bytes*9/10 {
		return fmt.Errorf("the reads were not cold: the disk gave %d of their %d bytes", s.machine.readBytes, s.bytes)
	}
	return nil
}
