package lab

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"slices"

	"github.com/godwit-storage/godwit/test/e2e/internal/report"
)

// Writer is a running writer, in a pod or in a guest.
type Writer struct {
	Label string
	// Output is the file that its output goes to. It can be read while its node is cut off.
	Output string
}

func (w Writer) status() (status report.Status, err error) {
	output, err := os.ReadFile(w.Output)
	if err != nil {
		return status, fmt.Errorf("%s has not started: %w", w.Label, err)
	}
	for _, line := range slices.Backward(bytes.Split(output[max(0, len(output)-4096):], []byte("\n"))) {
		if at := bytes.Index(line, []byte(`{"Found"`)); at >= 0 && json.Unmarshal(line[at:], &status) == nil {
			return status, nil
		}
	}
	return status, fmt.Errorf("%s has printed no status", w.Label)
}

// awaitStatus returns a writer's status once it satisfies want. Wrong data ends the test.
func (l *Lab) awaitStatus(w Writer, want func(report.Status) bool) (status report.Status) {
	l.t.Helper()
	l.Eventually(func() (err error) {
		if status, err = w.status(); err != nil {
			return err
		}
		if status.Corruption != "" {
			l.t.Fatalf("%s read wrong data: %s", w.Label, status.Corruption)
		}
		return Unless(want(status), "%s has the status %+v", w.Label, status)
	})
	return status
}

// AwaitStatus returns a writer's status once it satisfies want. An I/O error ends the test.
func (l *Lab) AwaitStatus(w Writer, want func(report.Status) bool) report.Status {
	l.t.Helper()
	status := l.awaitStatus(w, func(s report.Status) bool { return s.Error != "" || want(s) })
	if status.Error != "" {
		l.t.Fatalf("%s met an I/O error: %s", w.Label, status.Error)
	}
	return status
}

// Writing waits until a writer has completed a write in every lane.
func (l *Lab) Writing(w Writer) report.Status {
	l.t.Helper()
	return l.AwaitStatus(w, func(s report.Status) bool { return s.Size > 0 && ahead(s.Completed, s.Found, 1) })
}

// Verify waits until a writer has gone on writing, and has read back all its data once more.
func (l *Lab) Verify(w Writer) report.Status {
	l.t.Helper()
	before := l.Writing(w)
	// The status may be a moment old, so the lap starts with the next one.
	before = l.AwaitStatus(w, func(s report.Status) bool { return ahead(s.Completed, before.Completed, 1) })
	return l.AwaitStatus(w, func(s report.Status) bool { return ahead(s.Completed, before.Completed, report.Slots) })
}

// Succeeds requires that a writer started from all the writes that an earlier one completed.
func (l *Lab) Succeeds(w Writer, earlier report.Status) {
	l.t.Helper()
	if status := l.Verify(w); !ahead(status.Found, earlier.Completed, 0) {
		l.t.Fatalf("%s found %v writes, but the writer before it completed %v", w.Label, status.Found, earlier.Completed)
	}
}

// Fenced requires that a writer is still running, and that its writes fail.
func (l *Lab) Fenced(w Writer) report.Status {
	l.t.Helper()
	failed := l.awaitStatus(w, func(s report.Status) bool { return s.Error != "" })
	status := l.awaitStatus(w, func(s report.Status) bool { return s.Accepted > 0 || s.Refused >= failed.Refused+2*report.Lanes })
	if status.Accepted > 0 {
		l.t.Fatalf("%s could write again after it was fenced: %+v", w.Label, status)
	}
	return status
}

func ahead(counts, of report.Counts, by uint64) bool {
	for lane := range counts {
		if counts[lane] < of[lane]+by {
			return false
		}
	}
	return true
}
