// Package flock lets one process at a time have a role in a shared folder.
package flock

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"
)

const retryPause = 20 * time.Millisecond

// Acquire waits for the lock at path. The kernel frees a dead holder's lock only
// when its last thread has ended, so the new holder never overlaps with it.
func Acquire(ctx context.Context, path string, log *slog.Logger) (io.Closer, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	notices := rate.Sometimes{Interval: 10 * time.Second}
	for {
		err = unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB)
		if err == nil {
			return file, nil
		}
		if errors.Is(err, unix.EWOULDBLOCK) {
			notices.Do(func() { log.Info("waiting for another process to give up its lock", "path", path) })
			select {
			case <-time.After(retryPause):
				continue
			case <-ctx.Done():
				err = ctx.Err()
			}
		}
		file.Close()
		return nil, fmt.Errorf("lock %s: %w", path, err)
	}
}
