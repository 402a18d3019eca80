package mirror

import (
	"context"
	"sync"
	"time"

	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	// sampleEvery is the most by which a lag is overstated, until maxSamples is reached.
	sampleEvery = 20 * time.Millisecond
	maxSamples  = 1 << 16
)

// lag measures how far a far copy is behind its source.
type lag struct {
	reign *engine.Reign
	site  string
	stop  context.CancelFunc

	mu      sync.Mutex
	samples []sample
	// undated is the last change of which no sample tells when it was made.
	undated rep.Seq
	// far is the state that the far copy has, if it is known in this reign.
	far               rep.Seq
	pending           int64
	known, consistent bool
	// Counting bytes walks the map, so a count is kept for ten times what it took.
	counted      int64
	countedAbove rep.Seq
	countAgain   time.Time
}

// sample says that the changes up to head, which no earlier one covers, were made no sooner than at.
type sample struct {
	head rep.Seq
	at   time.Time
}

// lagOf returns the lag towards a site, which it measures from now on.
func (e *end) lagOf(site string) *lag {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.lag != nil && e.lag.site == site {
		return e.lag
	}
	if e.lag != nil {
		e.lag.stop()
		e.problem = nil
	}
	ctx, stop := context.WithCancel(e.reign.Context)
	head, _ := e.reign.Head()
	e.lag = &lag{reign: e.reign, site: site, stop: stop, samples: []sample{{head, time.Now()}}, undated: head}
	go e.lag.watch(ctx, head)
	return e.lag
}

func (l *lag) watch(ctx context.Context, last rep.Seq) {
	for at := time.Now(); ; {
		head, moved := l.reign.Head()
		if head == last {
			select {
			case <-ctx.Done():
				return
			case <-moved:
				at = time.Now()
				continue
			}
		}
		l.mu.Lock()
		if n := len(l.samples); n == maxSamples {
			l.samples[n-1].head = head
		} else {
			l.samples = append(l.samples, sample{head, at})
		}
		l.mu.Unlock()
		last, at = head, time.Now()
		if !ctxtime.Sleep(ctx, sampleEvery) {
			return
		}
	}
}

// reached notes the state that the far copy has synced, and how much it has of the next.
func (l *lag) reached(far rep.Seq, pending int64, consistent bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if far < l.far {
		// The far copy has been deleted, or replaced by a stale one.
		lost := sample{l.far, time.Now()}
		if len(l.samples) > 0 {
			lost.at = l.samples[0].at
		}
		l.samples, l.undated = append([]sample{lost}, l.samples...), max(l.undated, l.far)
	}
	l.far, l.pending, l.known, l.consistent = far, pending, true, consistent
	for len(l.samples) > 0 && l.samples[0].head <= far {
		l.samples = l.samples[1:]
	}
}

// understated reports whether the far copy lacks changes that are older than measure can tell.
func (l *lag) understated() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.far < l.undated
}

func (l *lag) level(far rep.Seq) bool {
	head, _ := l.reign.Head()
	return far >= head
}

// measure returns the age of the oldest change that the far copy lacks, and the
// data left to send. Until they are known, the age counts from the reign's start.
func (l *lag) measure() (age time.Duration, bytes int64, known bool) {
	l.mu.Lock()
	for _, s := range l.samples {
		if s.head > l.far {
			age = time.Since(s.at)
			break
		}
	}
	far, pending, known := l.far, l.pending, l.known
	counted, fresh := l.counted, time.Now().Before(l.countAgain) && l.countedAbove == far
	l.mu.Unlock()
	if !known || age == 0 {
		return age, 0, known
	}
	if !fresh {
		began := time.Now()
		counted = farcopy.ChangedBetween(l.reign.Log.Head(), 0, rep.VolumeBlocks, far)
		l.mu.Lock()
		l.counted, l.countedAbove, l.countAgain = counted, far, time.Now().Add(10*time.Since(began))
		l.mu.Unlock()
	}
	return age, max(counted-pending, 0), true
}
