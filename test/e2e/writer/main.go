// Command writer writes to the block device or file that it is given, verifies
// all that it and earlier writers wrote, and prints its status, until it is
// terminated. With no argument it only waits, as a pod's sandbox does.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/godwit-storage/godwit/test/e2e/internal/report"
)

const (
	writeInterval  = 15 * time.Millisecond
	reportInterval = 200 * time.Millisecond
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	w := &writer{id: rand.Uint64()}
	if len(os.Args) > 1 {
		go func() { w.fail(w.run(os.Args[1])) }()
		go w.print()
	}
	<-ctx.Done()
}

type writer struct {
	id uint64

	mu     sync.Mutex
	status report.Status
}

func (w *writer) update(change func(*report.Status)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change(&w.status)
}

func (w *writer) print() {
	for range time.Tick(reportInterval) {
		var line []byte
		w.update(func(s *report.Status) { line, _ = json.Marshal(s) })
		fmt.Printf("%s\n", line)
	}
}

func (w *writer) fail(err error) {
	w.update(func(s *report.Status) {
		field := &s.Error
		if errors.As(err, new(corruption)) {
			field = &s.Corruption
		}
		if *field == "" {
			*field = err.Error()
		}
	})
}

func (w *writer) run(path string) error {
	disk, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|unix.O_DIRECT, 0o600)
	if err != nil {
		return err
	}
	info, err := disk.Stat()
	if err == nil && info.Mode().IsRegular() && info.Size() == 0 {
		err = allocate(disk)
	}
	if err != nil {
		return err
	}
	var lanes []*lane
	for index := range report.Lanes {
		l, err := newLane(disk, index)
		if err == nil {
			err = l.resume()
		}
		if err != nil {
			return err
		}
		w.update(func(s *report.Status) { s.Found[index], s.Completed[index] = l.last, l.last })
		lanes = append(lanes, l)
	}
	for _, l := range lanes {
		go w.drive(l)
	}
	return w.measure(disk)
}

// allocate gives a new file its blocks for good. Writes to them then depend on
// nothing that the file system has only in memory.
func allocate(file *os.File) error {
	zeros, err := aligned(report.Lanes * report.Slots * blockSize)
	if err != nil {
		return err
	}
	if _, err := file.WriteAt(zeros, 0); err != nil {
		return err
	}
	return file.Sync()
}

func (w *writer) drive(l *lane) {
	var err error
	for err == nil {
		start := time.Now()
		err = l.step(w.id)
		w.update(func(s *report.Status) {
			s.Completed[l.index], s.LongestWait = l.last, max(s.LongestWait, time.Since(start))
		})
		time.Sleep(writeInterval)
	}
	w.fail(err)
	if errors.As(err, new(corruption)) {
		return
	}
	// This is what a writer that does not know it has been replaced would do.
	for range time.Tick(reportInterval) {
		err := l.write(l.offset(slotOf(l.last+1)), stamp{w.id, l.last + 1})
		w.update(func(s *report.Status) {
			if err != nil {
				s.Refused++
			} else {
				s.Accepted++
			}
		})
	}
}

// measure follows the disk's numbers and its size, until that fails.
func (w *writer) measure(disk *os.File) error {
	end, err := newLane(disk, 0)
	if err != nil {
		return err
	}
	for known := int64(0); ; time.Sleep(reportInterval) {
		var stat unix.Stat_t
		if err := unix.Fstat(int(disk.Fd()), &stat); err != nil {
			return err
		}
		device, size := stat.Rdev, int64(0)
		if stat.Mode&unix.S_IFMT == unix.S_IFREG {
			var fs unix.Statfs_t
			err = unix.Fstatfs(int(disk.Fd()), &fs)
			device, size = stat.Dev, int64(fs.Blocks)*fs.Bsize
		} else if size, err = disk.Seek(0, io.SeekEnd); err == nil && size != known {
			last := stamp{w.id, 1}
			err = errors.Join(end.write(size-blockSize, last), end.check(size-blockSize, last))
		}
		if err != nil {
			return err
		}
		known = size
		w.update(func(s *report.Status) {
			s.Device, s.Size = fmt.Sprintf("%d:%d", unix.Major(device), unix.Minor(device)), size
		})
	}
}
