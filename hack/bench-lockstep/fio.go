package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os/exec"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/godwit-storage/godwit/internal/testenv"
)

const (
	blockSize  = 4096
	queueDepth = 32
)

func uri(socket, export string) string { return "nbd+unix:///" + export + "?socket=" + socket }

// job is how long a job's I/O took, and how much of a core fio used for it.
type job struct{ took, cpu time.Duration }

func fio(ctx context.Context, uri string, args ...string) (job, error) {
	program, err := testenv.Find("fio", "fio")
	if err != nil {
		return job{}, err
	}
	common := []string{"--name=vm", "--thread", "--ioengine=nbd", "--uri=" + uri, "--output-format=json", fmt.Sprint("--size=", diskBytes())}
	out, err := exec.CommandContext(ctx, program, append(common, args...)...).CombinedOutput()
	var report struct {
		Jobs []struct {
			Write  struct{ Runtime int64 }
			User   float64 `json:"usr_cpu"`
			System float64 `json:"sys_cpu"`
		}
	}
	if err == nil {
		err = json.NewDecoder(bytes.NewReader(out[max(0, bytes.IndexByte(out, '{')):])).Decode(&report)
	}
	if err != nil || len(report.Jobs) != 1 {
		return job{}, fmt.Errorf("fio on %s: %w\n%.2000s", uri, err, out)
	}
	j := report.Jobs[0]
	took := time.Duration(j.Write.Runtime) * time.Millisecond
	return job{took, time.Duration(float64(took) * (j.User + j.System) / 100)}, nil
}

func fill(ctx context.Context, uri string) error {
	_, err := fio(ctx, uri, "--rw=write", "--bs=1M", "--iodepth=4", "--end_fsync=1")
	return err
}

// round writes distinct random blocks through each export at once. A seed
// gives every export the same blocks and the same data.
func round(ctx context.Context, seed int, uris ...string) ([]job, error) {
	return roundWith(ctx, seed, "--end_fsync=0", uris...)
}

func roundWith(ctx context.Context, seed int, option string, uris ...string) ([]job, error) {
	var jobs errgroup.Group
	results := make([]job, len(uris))
	for i, uri := range uris {
		jobs.Go(func() (err error) {
			results[i], err = fio(ctx, uri, option, "--rw=randwrite", fmt.Sprint("--bs=", blockSize), fmt.Sprint("--iodepth=", queueDepth),
				fmt.Sprint("--io_size=", roundBytes()), "--randrepeat=0", fmt.Sprint("--randseed=", seed+1), fmt.Sprintf("--buffer_pattern=0x%08x", seed+1))
			return err
		})
	}
	return results, jobs.Wait()
}

func slowest(jobs []job) (took time.Duration) {
	for _, j := range jobs {
		took = max(took, j.took)
	}
	return took
}

// rate is a round's writes per second, in thousands.
func rate(d time.Duration) float64 { return float64(roundBytes()/blockSize) / d.Seconds() / 1000 }
