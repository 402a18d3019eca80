package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/ctxtime"
)

// ramp is how long a timed job runs before it counts.
const ramp = 400 * time.Millisecond

// endpoint says how fio reaches a disk.
type endpoint struct {
	// launcher is the command that fio runs under, if any.
	launcher []string
	options  []string
	// flush is the option that flushes after each write.
	flush string
}

func nbdEndpoint(socket, export string) endpoint {
	return endpoint{options: []string{"--ioengine=nbd", "--uri=" + bench.URI(socket, export)}, flush: "--fsync=1"}
}

// fileEndpoint flushes with fdatasync, which is what the NBD servers make of a flush.
func fileEndpoint(path string) endpoint {
	return endpoint{options: []string{"--ioengine=libaio", "--direct=1", "--filename=" + path}, flush: "--fdatasync=1"}
}

// process is a running fio.
type process struct {
	dir       string
	interrupt func() error
	done      chan struct{}
	err       error
}

// startFio runs one job in a new folder. The job's hooks note the machine's usage
// around the part that counts, which leaves out fio's start and its connecting.
func (l *lab) startFio(ctx context.Context, e endpoint, skip time.Duration, options ...string) (*process, error) {
	dir, err := os.MkdirTemp(l.Dir(), "fio-")
	if err != nil {
		return nil, err
	}
	// fio adds a redirection to each hook, which goes to the last command.
	const note = "cat /proc/stat /proc/vmstat >"
	before := note + "before &&"
	if skip > 0 {
		before = fmt.Sprintf("(sleep %g && %sbefore) &", skip.Seconds(), note)
	}
	cmd := command(ctx, slices.Concat(e.launcher, []string{
		located("fio"), "--output-format=json+", "--output=report", "--name=job", "--thread", "--disk_util=0", "--lat_percentiles=1",
		fmt.Sprint("--size=", volumeBytes), fmt.Sprintf("--ramp_time=%dms", skip.Milliseconds()),
		// Without these, fio writes the same few buffers again and again, and the same in each run.
		"--refill_buffers=1", "--randrepeat=0", fmt.Sprint("--randseed=", rand.Int32()),
		"--exec_prerun=" + before + " true", "--exec_postrun=" + note + "after && true",
	}, e.options, options)...)
	var said bytes.Buffer
	cmd.Dir, cmd.Stdout, cmd.Stderr = dir, &said, &said
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	p := &process{dir: dir, done: make(chan struct{}), interrupt: func() error { return cmd.Process.Signal(os.Interrupt) }}
	go func() {
		defer close(p.done)
		const interrupted = 128
		if err := cmd.Wait(); err != nil && cmd.ProcessState.ExitCode() != interrupted {
			p.err = fmt.Errorf("%s: %w\n%.2000s", cmd, err, &said)
		}
	}()
	return p, nil
}

// fio runs a job to its end, and adds all but its first moments to a sample.
func (l *lab) fio(ctx context.Context, s *sample, e endpoint, skip time.Duration, options ...string) error {
	p, err := l.startFio(ctx, e, skip, options...)
	if err != nil {
		return err
	}
	defer os.RemoveAll(p.dir)
	if <-p.done; p.err != nil {
		return p.err
	}
	return p.addTo(s)
}

// fioDuring runs a job from before an event until after it. The caller removes the folder that it returns.
func (l *lab) fioDuring(ctx context.Context, e endpoint, options []string, event func(context.Context) error) (string, error) {
	p, err := l.startFio(ctx, e, 0, append([]string{"--time_based", "--runtime=1h"}, options...)...)
	if err != nil {
		return "", err
	}
	running, cancel := context.WithCancelCause(ctx)
	go func() {
		<-p.done
		cancel(errors.New("fio has ended"))
	}()
	err = until(running, func() (bool, error) {
		_, err := os.Stat(filepath.Join(p.dir, "before"))
		return err == nil, nil
	})
	if err == nil {
		err = event(running)
	}
	err = errors.Join(err, p.interrupt())
	<-p.done
	return p.dir, errors.Join(err, p.err)
}

// until asks often enough for the wait to be timed.
func until(ctx context.Context, done func() (bool, error)) error {
	for {
		if ok, err := done(); ok || err != nil {
			return err
		}
		if err := ctxtime.Wait(ctx, 25*time.Millisecond); err != nil {
			return err
		}
	}
}

func (p *process) addTo(s *sample) error {
	type direction struct {
		Requests     int64                    `json:"total_ios"`
		Bytes        int64                    `json:"io_bytes"`
		Milliseconds int64                    `json:"runtime"`
		Latency      struct{ Bins histogram } `json:"lat_ns"`
	}
	var j struct{ Read, Write, Sync direction }
	text, err := os.ReadFile(filepath.Join(p.dir, "report"))
	if err == nil {
		err = bench.DecodeFio(text, &j)
	}
	before, beforeErr := readUsage(filepath.Join(p.dir, "before"))
	after, afterErr := readUsage(filepath.Join(p.dir, "after"))
	end, endErr := os.Stat(filepath.Join(p.dir, "after"))
	if err := errors.Join(err, beforeErr, afterErr, endErr); err != nil {
		return fmt.Errorf("read fio's report: %w", err)
	}
	if j.Read.Bytes+j.Write.Bytes == 0 {
		return fmt.Errorf("fio moved no data:\n%.2000s", text)
	}
	took := time.Duration(j.Read.Milliseconds+j.Write.Milliseconds) * time.Millisecond
	s.requests += j.Read.Requests + j.Write.Requests
	s.bytes += j.Read.Bytes + j.Write.Bytes
	s.took += took
	s.latencies.add(j.Read.Latency.Bins)
	s.latencies.add(j.Write.Latency.Bins)
	s.flushes.add(j.Sync.Latency.Bins)
	s.machine.add(before, after)
	s.last = span{end.ModTime().Add(-took), end.ModTime()}
	return nil
}
