// Package throttle holds a volume's requests back to its limits, where they enter a node.
//
// It keeps no more than its clients have in flight, which their front ends bound.
package throttle

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
)

// Rates are limits per second. Zero means no limit.
type Rates struct{ Requests, Bytes int64 }

// Client is one user of a Limiter.
type Client interface {
	// Pass takes a request whose wait is over. It must not block.
	Pass(*blockio.Request)
}

// Limiter shares one pair of rates among its clients, first come, first served.
// The zero value has no limit, and it is safe for concurrent use.
type Limiter struct {
	// engaged is false only while there is no limit, and nothing is left to overtake.
	engaged atomic.Bool

	mu              sync.Mutex
	requests, bytes meter
	queue           []waiter
	// due is what release is passing on, without the lock. Only release touches it.
	due       []waiter
	releasing bool
	timer     *time.Timer

	held   uint64
	waited time.Duration
}

type waiter struct {
	client  Client
	request *blockio.Request
	since   time.Time
}

// Set changes the rates. What was used beyond the old ones is forgiven, so that a
// higher limit is felt at once. It does not block, and calls no client itself.
func (l *Limiter) Set(rates Rates) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if rates == (Rates{l.requests.rate, l.bytes.rate}) {
		return
	}
	l.requests, l.bytes = meter{rate: rates.Requests}, meter{rate: rates.Bytes}
	l.scheduleLocked()
}

// Hold reports whether it has kept the request, to give to the client's Pass in its
// turn. Otherwise the request is paid for, and the caller goes on with it.
func (l *Limiter) Hold(client Client, r *blockio.Request) bool {
	return l.engaged.Load() && l.hold(client, r)
}

func (l *Limiter) hold(client Client, r *blockio.Request) bool {
	// A flush covers only completed writes, so it has no place in the order. It is also
	// how a block device tells a volume that is slow from one that does not answer.
	if r.Op == blockio.Flush || r.Op == blockio.Status {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	if len(l.queue) == 0 && !l.releasing && l.payLocked(r, now) {
		return false
	}
	l.held++
	if l.queue = append(l.queue, waiter{client, r, now}); len(l.queue) == 1 {
		l.scheduleLocked()
	}
	return true
}

// Withdraw returns the client's requests that still wait. One whose turn has just
// come may yet reach its Pass.
func (l *Limiter) Withdraw(client Client) (requests []*blockio.Request) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	l.queue = slices.DeleteFunc(l.queue, func(w waiter) bool {
		if w.client == client {
			requests = append(requests, w.request)
			l.waited += now.Sub(w.since)
		}
		return w.client == client
	})
	l.scheduleLocked()
	return requests
}

// Totals returns how many requests have been held, and the sum of the waits that have ended.
func (l *Limiter) Totals() (requests uint64, waited time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.held, l.waited
}

// transferred is zero for a discard, whose work does not grow with its length.
func transferred(r *blockio.Request) int64 {
	if r.Op == blockio.Zero {
		return 0
	}
	return r.Length
}

func (l *Limiter) delayLocked(r *blockio.Request, now time.Time) time.Duration {
	return max(l.requests.delay(1, now), l.bytes.delay(transferred(r), now))
}

// payLocked charges for a request, unless it has to wait.
func (l *Limiter) payLocked(r *blockio.Request, now time.Time) bool {
	if l.delayLocked(r, now) > 0 {
		return false
	}
	l.requests.charge(1, now)
	l.bytes.charge(transferred(r), now)
	return true
}

// scheduleLocked follows every change of the rates, or of the head of the queue.
func (l *Limiter) scheduleLocked() {
	l.engaged.Store(l.requests.rate > 0 || l.bytes.rate > 0 || len(l.queue) > 0 || l.releasing)
	if len(l.queue) == 0 || l.releasing {
		return
	}
	if delay := l.delayLocked(l.queue[0].request, time.Now()); l.timer == nil {
		l.timer = time.AfterFunc(delay, l.release)
	} else {
		l.timer.Reset(delay)
	}
}

// release passes on the requests whose turn has come. It lets go of the lock for
// that, since a Pass may end a request, and its Done submit the next.
func (l *Limiter) release() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.releasing {
		return
	}
	now := time.Now()
	for _, w := range l.queue {
		if !l.payLocked(w.request, now) {
			break
		}
		l.due = append(l.due, w)
		l.waited += now.Sub(w.since)
	}
	l.queue, l.releasing = slices.Delete(l.queue, 0, len(l.due)), true
	l.mu.Unlock()
	for _, w := range l.due {
		w.client.Pass(w.request)
	}
	l.mu.Lock()
	l.due, l.releasing = slices.Delete(l.due, 0, len(l.due)), false
	l.scheduleLocked()
}
