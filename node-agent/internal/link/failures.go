package link

import (
	"errors"
	"io"
	"log/slog"
	"reflect"
	"sync"
	"time"
)

const (
	failurePeriod     = 30 * time.Second
	failuresPerPeriod = 64
)

// failureLog logs each kind of failure to link once in a period, though we retry several times a second.
type failureLog struct {
	log *slog.Logger

	mu    sync.Mutex
	since time.Time
	seen  map[failure]bool
}

// failure holds the type of the root cause because the text varies, with ports
// and times. An unreachable peer thus does not hide that it later has a bad certificate.
type failure struct {
	message, remote string
	cause           reflect.Type
}

// report ignores success, duplicates, and connections that were simply closed, as a health probe's is.
func (f *failureLog) report(message, remote string, err error) {
	if err == nil || errors.Is(err, errDuplicate) || errors.Is(err, io.EOF) {
		return
	}
	cause := err
	for errors.Unwrap(cause) != nil {
		cause = errors.Unwrap(cause)
	}
	if f.isNews(failure{message, remote, reflect.TypeOf(cause)}) {
		f.log.Warn(message, "remote", remote, "error", err)
	}
}

func (f *failureLog) isNews(key failure) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if time.Since(f.since) > failurePeriod {
		f.since, f.seen = time.Now(), map[failure]bool{}
	}
	if f.seen[key] || len(f.seen) == failuresPerPeriod {
		return false
	}
	f.seen[key] = true
	return true
}
