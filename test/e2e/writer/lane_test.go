package main

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/godwit-storage/godwit/test/e2e/internal/report"
)

// The end-to-end test is only as good as the writer's checks.
func TestLaneNoticesWrongData(t *testing.T) {
	const writes, victim = 300, 296
	for name, harm := range map[string]func(l *lane, offset int64) error{
		"nothing":    nil,
		"lost write": func(l *lane, offset int64) error { return l.write(offset, stamp{1, victim - 128}) },
		"zeros":      func(l *lane, offset int64) error { return l.write(offset, stamp{}) },
		"late write": func(l *lane, offset int64) error { return l.write(offset, stamp{2, 8}) },
		"wrong byte": func(l *lane, offset int64) error {
			_, err := l.disk.WriteAt([]byte("wrong"), offset+4000)
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			must := func(err error) {
				t.Helper()
				if err != nil {
					t.Fatal(err)
				}
			}
			disk, err := os.Create(filepath.Join(t.TempDir(), "disk"))
			must(err)
			defer disk.Close()
			must(disk.Truncate(report.Slots * blockSize))
			first, err := newLane(disk, 0)
			must(err)
			for range writes {
				must(first.step(1))
			}
			if harm != nil {
				must(harm(first, first.offset(slotOf(victim))))
			}

			successor, err := newLane(disk, 0)
			must(err)
			if err := successor.resume(); errors.As(err, new(corruption)) != (harm != nil) || successor.last != writes {
				t.Errorf("a successor found %d writes of %d, and the error %v", successor.last, writes, err)
			}
			for i := 0; i < report.Slots && err == nil; i++ {
				err = first.step(1)
			}
			if errors.As(err, new(corruption)) != (harm != nil) {
				t.Errorf("the next lap ended with the error %v", err)
			}
		})
	}
}
