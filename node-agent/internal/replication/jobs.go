package replication

import (
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
)

// Job is work for the store or the cluster: a pointer to one of the types below.
// The caller fills in the results and hands it to Replica.Finished. An error
// that leaves the store unusable is not handed back; the Replica is discarded.
type Job interface{ job() }

// Inline jobs change the log. They run, and are finished, before the next event.
type inline struct {
	// Err means that the job changed nothing.
	Err error
}

// Background jobs run beside later events.
type background struct{ Err error }

func (*inline) job()     {}
func (*background) job() {}

// Lead promises the epoch, undoes any unfinished catch-up and starts a reign.
type Lead struct {
	inline
	Epoch Epoch
}

// Write applies a first part of Requests, and grows the volume to Size, as one
// Change. Err is about the first request.
type Write struct {
	inline
	Requests []Request
	Size     int64
	// Fetched is for merging a partial block of the first request.
	Fetched []blocklog.Fetched

	Applied int
	Change  Change

	client *client
}

// Edit does an errand's work. Change has no Seq if that changed nothing for the other copies.
type Edit struct {
	inline
	Errand *Errand

	Change Change
}

// Rebase marks the blocks from From on, up to Next, that must come from Source.
type Rebase struct {
	inline
	Source Source
	Size   int64
	From   blocklog.Block

	Next   blocklog.Block
	Change Change
}

// Follow promises the epoch and starts or resumes a catch-up towards History.
type Follow struct {
	inline
	Epoch   Epoch
	History History
}

// Apply stores a change from the primary.
type Apply struct {
	inline
	Change Change
}

// Plan finds the next Range of a catch-up, leaving out the blocks below From.
type Plan struct {
	inline
	From blocklog.Block

	Range Range
}

// Fill stores a part of a catch-up.
type Fill struct {
	inline
	Part Part
}

// Commit ends a catch-up: the copy moves to the new position in one step.
type Commit struct {
	inline
	Summary Summary
}

// BurnBridge gives up the way back from a catch-up, to make room for it.
type BurnBridge struct{ inline }

// Repair replaces a bad block. It succeeds if the block is readable afterwards.
type Repair struct {
	inline
	Bad  blocklog.CorruptError
	Data []byte

	repair *repair
}

// Sync makes durable all that was stored before it started.
type Sync struct {
	background

	stored uint64
	head   Seq
}

// Query answers a read or a status request. Newest is the highest stamp seen.
type Query struct {
	background
	Request Request
	Fetched []blocklog.Fetched

	Data    *buffer.Buffer
	Extents []blockio.Extent
	Newest  Seq

	client    *client
	arrived   Time
	startedAt Seq
	repair    *repair
}

// Sweep reads the part of a catch-up that starts a Range. It leaves out blocks
// stamped after Streamed, which the follower got as they were written, and the
// caller makes Part true of the log's head at the moment it finishes the job.
type Sweep struct {
	background
	Range    Range
	Streamed Seq
	// Urgent means that the guest waits for this follower, so no throttle applies.
	Urgent bool

	Part Part
	Bad  []blocklog.CorruptError

	stream  Stream
	repairs []*repair
}

// Lend reads one block for the primary.
type Lend struct {
	background
	Block blocklog.Block
	Stamp Seq

	Data []byte

	stream Stream
}

// Obtain reads blocks from the source that Traits names. It fails only if waiting would not help.
type Obtain struct {
	background
	Traits       Traits
	Block, Count blocklog.Block

	Data []byte

	repair *repair
	into   *[]blocklog.Fetched
}

// Swap proposes a membership. The caller configures the Replica with the answer
// before it finishes the job.
type Swap struct {
	background
	Next Membership
}
