package main

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/godwit-storage/godwit/hack/internal/bench"
)

const (
	blockSize  = 4096
	queueDepth = 32
)

func fio(ctx context.Context, uri string, options ...string) (bench.FioJob, error) {
	return bench.Fio(ctx, uri, append(options, fmt.Sprint("--size=", diskBytes()))...)
}

func fill(ctx context.Context, uri string) error {
	_, err := fio(ctx, uri, "--rw=write", "--bs=1M", "--iodepth=4", "--end_fsync=1")
	return err
}

// round writes distinct random blocks through each export at once. A seed
// gives every export the same blocks and the same data.
func round(ctx context.Context, seed int, uris ...string) ([]bench.FioJob, error) {
	return roundWith(ctx, seed, "--end_fsync=0", uris...)
}

func roundWith(ctx context.Context, seed int, option string, uris ...string) ([]bench.FioJob, error) {
	var jobs errgroup.Group
	results := make([]bench.FioJob, len(uris))
	for i, uri := range uris {
		jobs.Go(func() (err error) {
			results[i], err = fio(ctx, uri, option, "--rw=randwrite", fmt.Sprint("--bs=", blockSize), fmt.Sprint("--iodepth=", queueDepth),
				fmt.Sprint("--io_size=", roundBytes()), "--randrepeat=0", fmt.Sprint("--randseed=", seed+1), fmt.Sprintf("--buffer_pattern=0x%08x", seed+1))
			return err
		})
	}
	return results, jobs.Wait()
}

func slowest(jobs []bench.FioJob) (took time.Duration) {
	for _, j := range jobs {
		took = max(took, j.Took)
	}
	return took
}

// rate is a round's writes per second, in thousands.
func rate(d time.Duration) float64 { return float64(roundBytes()/blockSize) / d.Seconds() / 1000 }
