package replication

import "time"

// Lease is how long a heartbeat lets a primary answer reads alone. It is part of
// the wire protocol: both sides of a link must mean the same.
const Lease = 800 * time.Millisecond

// leaseWait is how long a successor waits. The margin covers clocks that run at
// different rates.
const leaseWait = Lease + Lease/16

// The other times affect only how soon things happen, never what is safe.
const (
	// A primary drops a lost follower sooner than the follower would replace it,
	// so that a broken link between live nodes rarely moves the primary.
	dropAfter  = 200 * time.Millisecond
	electAfter = 400 * time.Millisecond

	// retryEvery repeats an unanswered Hello, Poll or Open.
	retryEvery = 100 * time.Millisecond
	// firstRetry is for an Open, which can reach a new primary just before the answer to its swap does.
	firstRetry = 2 * time.Millisecond
	// backOff follows a stream that broke or a swap that failed.
	backOff = 100 * time.Millisecond
	// leasePoll is how often held reads look for a renewed lease.
	leasePoll = 10 * time.Millisecond

	// A candidate waits this long for a linked copy to answer, and keeps an answer twice as long.
	pollTimeout = 300 * time.Millisecond
	// It lets a better candidate go first for this long.
	courtesy = 1500 * time.Millisecond
	// After a start it waits this long for members that it cannot reach, and
	// longer if they may hold changes that it lost.
	startPatience   = 3 * time.Second
	suspectPatience = 10 * time.Second

	// helloTimeout is how long a new primary waits for a member to follow.
	helloTimeout = 3 * time.Second
	// stallTimeout drops a follower whose node answers but whose disk does not.
	stallTimeout = 15 * time.Second
	// joinerStall is the longest that a silent joiner holds up the guest.
	joinerStall = 100 * time.Millisecond

	// fullRetry is how long a copy with a full pool stays out.
	fullRetry = 5 * time.Second
	// invitation is how long an heir tries for the next epoch. It is asked again after twice that.
	invitation = time.Second

	// holdLimit is the longest that a cut of several volumes holds up the guest,
	// and cutLimit how long a cut waits to be released.
	holdLimit = time.Second
	cutLimit  = 30 * time.Second

	// flushAfter bounds how long a completed change stays unsynced.
	flushAfter = time.Second
)

// Limits bound the protocol's queues, in bytes. Every request counts for
// requestCost beside its payload, so they bound the number of requests too.
type Limits struct {
	// Batch is where a change stops taking more requests.
	Batch int64
	// Window is what an attachment has in flight, for changes and reads each.
	// More waits in the attachment.
	Window int64
	// Unflushed is where an attachment forces a flush. At twice that, changes wait.
	Unflushed int64
	// Backlog is what a follower may leave unacknowledged before changes wait.
	Backlog int64
	// Resume is how much catch-up a follower stores between syncs.
	Resume int64
	// Overdraft is what a joiner stores on a full pool before it gives up.
	Overdraft int64
}

const requestCost = 1024

// DefaultLimits returns the limits that agents run with.
func DefaultLimits() Limits {
	return Limits{Batch: 2 << 20, Window: 16 << 20, Unflushed: 32 << 20, Backlog: 32 << 20, Resume: 64 << 20, Overdraft: 8 << 20}
}
