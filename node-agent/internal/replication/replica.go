package replication

import (
	"slices"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
)

// Replica is one copy of a volume. It leads, follows, or does neither and may
// seek promotion.
type Replica struct {
	node   Node
	state  *State
	out    *Outbox
	limits Limits

	config   Config
	links    []Node
	pressure blocklog.Pressure

	primary  *primary
	backup   *backup
	election election

	// promiseEnds is when the last lease that this copy renewed has run out.
	// promiseOpen means that Tick has yet to read the clock for it.
	promiseEnds Time
	promiseOpen bool

	// overdraft is the data stored as a joiner since the pool became full.
	overdraft int64

	// stored counts the jobs that changed the log. The other two are values of it.
	stored, syncWanted, synced uint64
	syncedHead                 Seq
	syncing                    bool

	// held means that a secondary VM runs on the copy.
	held bool

	swapping bool
	swapAt   Time
}

// NewReplica starts the state machine for a copy that has just been opened.
func NewReplica(node Node, state *State, out *Outbox, limits Limits) *Replica {
	r := &Replica{node: node, state: state, out: out, limits: limits}
	// An earlier run may have renewed a lease up to a moment ago.
	r.promiseOpen = state.Promised > 0 && !state.servedLast()
	r.election.restart(out.Now)
	r.election.patience = startPatience
	return r
}

// Leading reports whether this copy acts as primary.
func (r *Replica) Leading() bool { return r.primary != nil }

func (r *Replica) self() Member { return Member{r.state.ID, r.node} }

func (r *Replica) linked(node Node) bool { return slices.Contains(r.links, node) }

// Configure gives the newest configuration. Its membership must never go back.
func (r *Replica) Configure(config Config) {
	before := r.config.Membership
	r.config = config
	now := config.Membership
	if now.Revision == before.Revision {
		return
	}
	if r.primary != nil && now.Epoch > r.primary.epoch {
		r.stepDown("")
	}
	if r.backup != nil && now.Epoch > r.backup.stream.Epoch && !r.backup.won(now) {
		r.unfollow()
	}
	if r.primary != nil {
		r.primary.proposed = nil // whatever was proposed at an older revision can no longer land
		r.primary.fence()
	}
	// An heir may hear only now that it has joined the set. The primary that chose it has stopped.
	if !r.election.heir || now.Epoch != before.Epoch {
		r.election.restart(r.out.Now + electAfter)
	}
}

// SetPressure tells how much room the copy's pool has.
func (r *Replica) SetPressure(p blocklog.Pressure) {
	r.pressure = p
	if !p.Full {
		r.overdraft = 0
	}
}

// LinkUp says that messages to the node now arrive.
func (r *Replica) LinkUp(node Node) { r.links = append(r.links, node) }

// LinkDown says that the link to the node is closed.
func (r *Replica) LinkDown(node Node) {
	r.links = slices.DeleteFunc(r.links, func(n Node) bool { return n == node })
	r.lost(node)
	if r.primary != nil {
		r.primary.dropClients(func(c *client) bool { return c.node == node })
		if node == Onward {
			r.primary.loseOnward()
		}
	}
}

// lost ends what depended on the node's copy.
func (r *Replica) lost(node Node) {
	r.election.forget(node)
	if r.backup != nil && r.backup.leader == node {
		r.unfollow()
	}
	if r.primary != nil {
		if f := r.primary.follower(node); f != nil {
			r.primary.endStream(f)
		}
	}
}

// Renewed says that the node answered a heartbeat sent at the given time, and
// that every message it sent before that answer has been received.
func (r *Replica) Renewed(node Node, sent Time) {
	if r.primary == nil {
		return
	}
	if f := r.primary.follower(node); f != nil && f.streaming {
		f.leaseEnds = max(f.leaseEnds, sent+Lease)
	}
}

// Retire hands the volume to another member, if this copy leads and there is
// one. The caller then discards the Replica and sends Gone.
func (r *Replica) Retire() {
	if r.primary != nil {
		r.stepDown(r.primary.heir())
	}
}

// Receive takes a message from a node.
func (r *Replica) Receive(from Node, message Message) {
	switch m := message.(type) {
	case *Poll:
		r.out.send(from, r.standing())
	case *Standing:
		r.election.record(answer{node: from, at: r.out.Now, Standing: *m})
	case *Gone:
		r.lost(from)
		r.election.record(answer{node: from, at: r.out.Now})
	case *Hello:
		r.hello(from, m)
	case handled:
		if r.primary != nil {
			r.primary.fromClient(from, m.handle(), message)
		}
	case streamed:
		r.fromStream(from, m.stream(), message)
	}
}

func (r *Replica) fromStream(from Node, stream Stream, message Message) {
	if b := r.backup; b != nil && b.leader == from && b.stream == stream {
		b.receive(message)
		return
	}
	if r.primary != nil {
		if f := r.primary.follower(from); f != nil && f.stream == stream {
			r.primary.fromFollower(f, message)
			return
		}
	}
	if _, ok := message.(*Welcome); ok {
		r.out.send(from, &Bye{stream})
	}
}

// Finished takes back a job with its results.
func (r *Replica) Finished(job Job) {
	switch j := job.(type) {
	case *Sync:
		r.syncing, r.synced, r.syncedHead = false, j.stored, j.head
	case *Swap:
		r.swapping, r.swapAt = false, r.out.Now
		if j.Err != nil || r.config.Membership.Revision < j.Next.Revision {
			r.swapAt += backOff
		}
	case *Lead:
		r.led(j)
	default:
		if r.primary != nil {
			r.primary.finished(job)
		} else if r.backup != nil {
			r.backup.finished(job)
		}
	}
}

// Tick does whatever is due.
func (r *Replica) Tick() {
	if r.promiseOpen {
		r.promiseOpen, r.promiseEnds = false, r.out.Now+leaseWait
	}
	switch {
	case r.primary != nil:
		r.primary.tick()
	case r.backup != nil:
		r.backup.tick()
	default:
		r.seek()
	}
	// One sync at a time: whatever asks meanwhile shares the next.
	if r.syncWanted > r.synced && !r.syncing {
		r.syncing = true
		r.out.start(&Sync{stored: r.stored, head: r.state.Head.Seq})
	}
}

// sync asks for all that is stored to be synced, and returns the value that
// r.synced will then have reached.
func (r *Replica) sync() uint64 {
	r.syncWanted = r.stored
	return r.stored
}

// canSwap reports whether a proposal may be made now.
func (r *Replica) canSwap() bool { return !r.swapping && r.out.Due(r.swapAt) }

func (r *Replica) swap(epoch Epoch, inSync []Member) {
	r.swapping = true
	next := Membership{Revision: r.config.Membership.Revision + 1, Epoch: epoch, Primary: r.node, InSync: inSync}
	r.out.start(&Swap{Next: next})
}
