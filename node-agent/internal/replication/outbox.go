package replication

import (
	"math"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
)

// Time is a reading of this process's monotonic clock.
type Time = time.Duration

// Never is later than every reading.
const Never Time = math.MaxInt64

// Outbox collects effects. Perform them in the order of the fields: a message
// may point into a buffer that is then released.
type Outbox struct {
	// Now is set by the caller. Tick lowers Wake to when it must run again.
	Now, Wake Time

	Sends       []Send
	Releases    []*buffer.Buffer
	Completions []Completion
	Jobs        []Job
}

// Send is a message to a node, which may be this one.
type Send struct {
	To      Node
	Message Message
}

// Completion ends a client's request.
type Completion struct {
	Request *blockio.Request
	Err     error
}

func (o *Outbox) send(to Node, m Message) { o.Sends = append(o.Sends, Send{to, m}) }
func (o *Outbox) start(j Job)             { o.Jobs = append(o.Jobs, j) }

func (o *Outbox) release(b *buffer.Buffer) {
	if b != nil {
		o.Releases = append(o.Releases, b)
	}
}

// Due reports whether t has come, and otherwise asks to be woken then.
func (o *Outbox) Due(t Time) bool {
	if o.Now >= t {
		return true
	}
	o.Wake = min(o.Wake, t)
	return false
}
