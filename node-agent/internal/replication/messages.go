package replication

import (
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
)

// Message is a pointer to one of the types in this file.
type Message interface{ message() }

// Poll asks a copy for its Standing.
type Poll struct{}

// Standing tells a candidate what it is up against.
type Standing struct {
	Replica   ReplicaID
	Promised  Epoch
	Head      Position
	Suspect   bool
	Leading   bool
	Following bool
}

// Gone says that the sender's copy is out of service, which ends every stream
// and handle that it had.
type Gone struct{}

// Stream names one run of messages between a primary and a follower.
type Stream struct {
	Epoch  Epoch
	Number uint64
}

// Hello asks a copy to follow. It is repeated until answered.
type Hello struct {
	Stream
	History History
	// Member is the copy on the receiver's node that may be in the set, if any.
	Member ReplicaID
}

// Welcome says that the epoch is on the follower's disk. From here to Bye, the
// follower's heartbeats renew the primary's lease, and it gets every Append.
type Welcome struct {
	Stream
	Replica ReplicaID
}

// Bye ends a stream, from either side.
type Bye struct{ Stream }

// Invite asks a level member to win the next epoch while it goes on following.
type Invite struct{ Stream }

// Claim says that the member has, and asks the primary to resign.
type Claim struct{ Stream }

// Resign ends a stream and surrenders the lease.
type Resign struct {
	Stream
	// Heir tells the receiver to seek promotion at once.
	Heir bool
}

// Change is one atomic step of a volume.
type Change struct {
	Seq  Seq
	Size int64
	// Attachment and Request name the last request in the change. Both are zero
	// if no client asked for it.
	Attachment AttachmentID
	Request    uint64
	Records    []blocklog.Record
	// Pin, if it is not zero, keeps the state after the change.
	Pin blocklog.PinID
	// Traits, if it is not nil, replaces the volume's.
	Traits *Traits
}

// Append carries the next change.
type Append struct {
	Stream
	Change Change
}

// Barrier asks the follower to sync what it has been sent.
type Barrier struct{ Stream }

// Ack reports a follower's progress.
type Ack struct {
	Stream
	Applied Seq
	// Synced is zero until the follower has caught up and synced that.
	Synced   Seq
	Pressure blocklog.Pressure
}

// Range asks for the blocks in [From, To) that either side changed after Since.
type Range struct {
	From, To blocklog.Block
	Since    Seq
	// Also lists what the asking side changed.
	Also []blocklog.Extent
}

// Fetch asks for the next part of a catch-up.
type Fetch struct {
	Stream
	Range Range
}

// Part makes every block below Next equal to the primary's at Head.
type Part struct {
	Next    blocklog.Block
	Head    Seq
	Records []blocklog.Record
}

// Blocks answers Fetch.
type Blocks struct {
	Stream
	Part Part
}

// Summary is what a copy needs, beside blocks, to stand at a position.
type Summary struct {
	Head    Position
	Size    int64
	Origins []Origin
	Traits  Traits
}

// Level follows the last Blocks of a catch-up.
type Level struct {
	Stream
	Summary Summary
}

// WantBlock asks for a block that is bad on the primary.
type WantBlock struct {
	Stream
	Block blocklog.Block
	Stamp Seq
}

// HaveBlock answers WantBlock, with no data if the follower's is bad too, or may be another version.
type HaveBlock struct {
	Stream
	Block blocklog.Block
	Data  []byte
}

// Handle names one run of messages between an attachment and a primary.
type Handle struct {
	Attachment AttachmentID
	Epoch      Epoch
	Number     uint64
}

// Open starts a handle and ends the attachment's last. It is repeated until answered.
type Open struct {
	Handle
	Grant Grant
	// Generation is that of the last source that the attachment has heard of.
	Generation uint64
}

// Opened says that the primary serves, and which of the attachment's requests it holds.
type Opened struct {
	Handle
	Applied uint64
}

// Close ends a handle, from either side.
type Close struct {
	Handle
	// Revoked tells the attachment that its grant is.
	Revoked bool
}

// Request is one operation of a client. The receiver gets a reference to Data.
type Request struct {
	Handle
	// ID rises with every request of an attachment, and stays when it is sent again.
	ID     uint64
	Op     blockio.Op
	FUA    bool
	Offset int64
	Length int64
	// Completed is the epoch in which the client was told that this change was
	// done. It is zero unless the change was lost since and is being replayed.
	Completed Epoch
	Data      *buffer.Buffer
}

// Outcome is how a request ended.
type Outcome uint8

// The outcomes. Overtaken refuses a replay that could overwrite newer data, and
// Protected a change to a volume that is read-only.
const (
	Done Outcome = iota
	NoSpace
	Unreadable
	Overtaken
	Protected
)

// Reply answers a Request. The receiver gets a reference to Data.
type Reply struct {
	Handle
	ID      uint64
	Outcome Outcome
	// Durable is an ID up to which the attachment's changes are synced everywhere.
	Durable uint64
	Extents []blockio.Extent
	Data    *buffer.Buffer
}

// Noted says that the attachment knows of a refused change. Until then the
// primary applies no later one: the log would claim to hold the refused change
// too, and a lost Reply would turn the refusal into a success.
type Noted struct {
	Handle
	ID uint64
}

func (*Poll) message()     {}
func (*Standing) message() {}
func (*Gone) message()     {}
func (Stream) message()    {}
func (Handle) message()    {}

func (s Stream) stream() Stream { return s }
func (h Handle) handle() Handle { return h }

type streamed interface{ stream() Stream }

type handled interface{ handle() Handle }
